"use strict";
// Plotly reads its labels as markup, so users' text never reaches it: names go into the page as textContent.
(() => {
  const data = JSON.parse(document.getElementById("data").textContent);
  const { GREY, BLUE, ORANGE, narrow, find, amount, percent, day, dateAxis, line, draw, drawCurve, drawDrivers, make } = chartTools(data);

  // A list with a search box beside a chart. A search covers all of `curves`, whichever tab is open.
  function explore(section, curves, orders) {
    const [search, choices] = [find("input", section), find(".choices", section)];
    const tabs = [...section.querySelectorAll("[data-reason]")];
    let reason = "largest";

    function choose(button, curve) {
      for (const other of choices.children) other.setAttribute("aria-pressed", other === button);
      find(".chosen", section).textContent = curve.label;
      drawCurve(find(".chart", section), curve);
      if (curve.drivers?.length) drawDrivers(find(".drivers", section), curve.drivers.map((values, i) => [data.drivers[i], values]));
    }

    function list() {
      const words = search.value.toLowerCase().split(/\s+/).filter(Boolean);
      const found = words.length
        ? curves.filter((curve) => words.every((word) => curve.label.toLowerCase().includes(word)))
        : orders[reason].map((place) => curves[place]);
      const buttons = found.map((curve) => {
        const last = reason === "worst" ? percent(curve.error) : percent(curve.change, "exceptZero");
        const button = make("button", ...[curve.label, amount(curve.total), last].map((text) => make("span", text)));
        button.onclick = () => choose(button, curve);
        return button;
      });
      for (const tab of tabs) tab.setAttribute("aria-pressed", tab.dataset.reason === reason);
      find(".last", section).textContent = reason === "worst" ? "Error" : "Change";
      choices.replaceChildren(...buttons);
      choices.scrollTop = 0;
      find(".explorer > :last-child", section).style.visibility = found.length ? "" : "hidden";
      if (found.length) choose(buttons[0], found[0]);
      else choices.append(make("p", `No match among the ${curves.length} in this report.`));
    }

    for (const tab of tabs) {
      tab.onclick = () => {
        [reason, search.value] = [tab.dataset.reason, ""];
        list();
      };
    }
    search.oninput = list;
    list();
  }

  function drawSteps({ ours, naive }) {
    const traces = [line("This forecast", ours.step, ours.wape, BLUE), line("Simple rule", naive.step, naive.wape, GREY)];
    const xaxis = { dtick: Math.ceil(data.future.length / 8), title: { text: `${data.frequency}s ahead` } };
    draw(find("#steps-chart"), traces, xaxis, { tickformat: ".0%", hoverformat: ".0%" });
  }

  function drawEarlier(runs) {
    // Where runs overlap, the later one knows more of the series.
    const sold = new Map(runs.flatMap((run) => run.dates.map((date, i) => [date, run.actual[i]])));
    const dates = [...new Set([...data.past, ...sold.keys()])].sort().filter((date) => date >= runs[0].dates[0]);
    const colours = [BLUE, ORANGE, "#1b8a6b", "#8e4bb5", "#b3261e", "#8c7a00"];
    const traces = [...runs].reverse().map((run, i) =>
      line(`Made ${day(run.cutoff)}`, run.dates, run.forecast, colours[i], { line: { dash: "dot" } }));
    const actual = line("Sales", dates, dates.map((date) => sold.get(date) ?? null), GREY);
    draw(find("#earlier-chart"), [actual, ...traces], dateAxis(dates));
  }

  function drawTraining(element) {
    const { step, train, validation } = data.training[element.dataset.network];
    const traces = [line("Training", step, train, GREY), line("Held back", step, validation, BLUE)];
    const xaxis = { title: { text: "step" }, nticks: 5, rangemode: "tozero" };
    draw(element, traces, xaxis, { rangemode: "normal" }, { showlegend: true });
  }

  function drawAbnormal({ dates, mean }) {
    const bars = { type: "bar", name: "Score", x: dates, y: mean, marker: { color: BLUE } };
    draw(find("#abnormal-chart"), [bars], dateAxis(dates));
  }

  function drawSpectrum({ length, share }) {
    const tickvals = { day: [2, 3.5, 7, 14, 30, 91, 365], week: [2, 4, 13, 26, 52], month: [2, 3, 6, 12, 24] };
    const title = { text: `length of the cycle, in ${data.frequency}s` };
    const xaxis = { type: "log", tickvals: tickvals[data.frequency], title };
    draw(find("#spectrum-chart"), [line("Share", length, share, BLUE)], xaxis, { tickformat: ".1~%", hoverformat: ".1%" });
  }

  function drawMap(map) {
    const middles = (low, high) => low.map((value, i) => (value + high[i]) / 2);
    const [x, y] = [middles(map.west, map.east), middles(map.south, map.north)];
    const text = map.total.map((total, i) => `${amount(total)} in ${map.stores[i]} store${map.stores[i] === 1 ? "" : "s"}`);
    const marker = {
      symbol: "square", size: x.length > 200 ? 7 : narrow ? 14 : 20, color: map.total, cmin: 0, cmax: map.total[0] || 1,
      colorscale: [[0, "#dcebfa"], [1, "#0b3f78"]], line: { width: 1, color: "white" }, colorbar: { thickness: 10, outlinewidth: 0 },
    };
    // A degree of longitude shrinks away from the equator.
    const scaleratio = 1 / Math.max(Math.cos((y[0] * Math.PI) / 180), 0.1);
    const axis = (name) => ({ title: { text: name }, ticksuffix: "°", showgrid: true, zeroline: false, rangemode: "normal" });
    draw(find("#map-chart"), [{ x, y, text, marker, mode: "markers", hoverinfo: "text" }],
      axis("longitude"), { ...axis("latitude"), scaleanchor: "x", scaleratio }, { hovermode: "closest" });
  }

  drawCurve(find("#total-chart"), data.total);
  data.levels.forEach(({ curves }, i) => explore(find(`#level-${i}`), curves, { largest: [...curves.keys()] }));
  explore(find("#series"), data.sample.curves, data.sample.orders);
  if (data.steps) drawSteps(data.steps);
  if (data.earlier.length) drawEarlier(data.earlier);
  document.querySelectorAll("[data-network]").forEach(drawTraining);
  if (data.abnormal) drawAbnormal(data.abnormal);
  if (data.diagnostics?.spectrum) drawSpectrum(data.diagnostics.spectrum);
  if (data.maps) {
    const select = find("#map select");
    select.onchange = () => drawMap(data.maps.maps[select.selectedIndex]);
    select.onchange();
  }
})();
