"use strict";
// Plotly reads its labels as markup, so users' text never reaches it: names go into the page as textContent.
(() => {
  const data = JSON.parse(document.getElementById("data").textContent);
  const [GREY, BLUE, BAND, ORANGE] = ["#46505c", "#1769be", "rgba(23,105,190,0.18)", "#c9670b"];
  const narrow = window.innerWidth <= 760;
  const find = (selector, within = document) => within.querySelector(selector);

  const amount = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 2 : 0 });
  const percent = (share, signDisplay = "auto") =>
    share === null ? "n/a" : share.toLocaleString("en", { style: "percent", signDisplay }).replace("-", "−");
  const day = (iso) => new Date(iso).toLocaleDateString("en-GB", {
    day: data.frequency === "month" ? undefined : "numeric", month: "short", timeZone: "UTC",
  });
  const dateAxis = (dates) => ({
    type: "date",
    hoverformat: { day: "%a %-d %b %Y", week: "%-d %b %Y", month: "%b %Y" }[data.frequency],
    tickformat: data.frequency === "day" ? "%-d %b" : data.frequency === "week" ? "%-d %b<br>%Y" : "%b<br>%Y",
    // With few dates, Plotly would put several ticks within a period.
    tickvals: dates.length < 12 ? dates.filter((_, i) => i % Math.ceil(dates.length / 4) === 0) : undefined,
  });

  function line(name, x, y, color, more = {}) {
    // A point without a neighbour has no line to show it.
    const size = y.map((_, i) => ((y[i - 1] ?? y[i + 1] ?? null) === null ? 7 : 0));
    const marker = { size, opacity: 1, color, line: { width: 0 } };
    return { name, x, y, mode: "lines+markers", marker, ...more, line: { color, width: 2, ...more.line } };
  }

  function draw(element, traces, xaxis, yaxis = {}, more = {}) {
    // Fixed ranges leave a finger free to scroll the page.
    const axis = { fixedrange: true, automargin: true, gridcolor: "#eceff3", zerolinecolor: "#dde2e8" };
    Plotly.react(element, traces, {
      margin: { l: 8, r: 12, t: 8, b: 8 },
      font: { family: "system-ui, sans-serif", size: 12, color: "#58636f" },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
      hovermode: "x unified",
      dragmode: false,
      xaxis: { ...axis, showgrid: false, tickangle: 0, ticklabelstandoff: 6, nticks: narrow ? 5 : 9, ...xaxis },
      yaxis: { ...axis, rangemode: "tozero", hoverformat: ",.4~f", ...yaxis },
      ...more,
    }, { displayModeBar: false, responsive: true });
  }

  function bandTraces([low, high]) {
    const name = `${data.band} range`;
    const hover = { text: low.map((value, i) => `${amount(value)} to ${amount(high[i])}`), hovertemplate: "%{text}" };
    const edge = { name, x: data.future, y: high, mode: "lines", line: { width: 0 } };
    if (low.length === 1) {
      const stroke = { x: [data.future[0], data.future[0]], y: [low[0], high[0]], line: { width: 12, color: BAND } };
      return [{ ...edge, ...hover, ...stroke, text: hover.text[0] }];
    }
    return [
      { ...edge, y: low, showlegend: false, hoverinfo: "skip" },
      { ...edge, ...hover, fill: "tonexty", fillcolor: BAND, legendrank: 1001 },
    ];
  }

  function drawCurve(element, curve) {
    const shown = Math.min(curve.sales.length, narrow ? Math.max(2 * data.future.length, 28) : Infinity);
    const past = data.past.slice(-shown);
    const traces = curve.band ? bandTraces(curve.band) : [];
    traces.push(line("Sales", past, curve.sales.slice(-shown), GREY, { line: { width: 1.5 } }));
    traces.push(line("Forecast", data.future, curve.mean, BLUE, { line: { width: 2.5 } }));
    if (curve.tested?.some((value) => value !== null)) {
      const style = { line: { dash: "dot", width: 1.5 }, legendrank: 1002 };
      traces.push(line("Test forecast", past, curve.tested.slice(-shown), ORANGE, style));
    }
    draw(element, traces, dateAxis([...past, ...data.future]));
  }

  function make(tag, ...children) {
    const element = document.createElement(tag);
    element.append(...children);
    return element;
  }

  // A list with a search box beside a chart. A search covers all of `curves`, whichever tab is open.
  function explore(section, curves, orders) {
    const [search, choices] = [find("input", section), find(".choices", section)];
    const tabs = [...section.querySelectorAll("[data-reason]")];
    let reason = "largest";

    function choose(button, curve) {
      for (const other of choices.children) other.setAttribute("aria-pressed", other === button);
      find(".chosen", section).textContent = curve.label;
      drawCurve(find(".chart", section), curve);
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
