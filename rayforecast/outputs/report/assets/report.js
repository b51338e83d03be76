"use strict";
(() => {
  const data = JSON.parse(document.getElementById("data").textContent);
  const { day, dateAxis, line, drawCurve, drawDrivers } = chartTools(data);
  const words = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase().replaceAll("ß", "ss").split(/[\s·]+/).filter(Boolean);

  // Every word must be in the label, unless it is a key's name, as in "store 12". Whole words rank first.
  function matching(curves, search) {
    const [wanted, names] = [words(search), words(data.keys.join(" "))];
    return curves.map((curve) => ({ curve, own: words(curve.label) }))
      .filter(({ own }) => wanted.every((word) => own.some((each) => each.includes(word)) || (names.includes(word) && wanted.length > 1)))
      .map(({ curve, own }) => ({ curve, whole: wanted.filter((word) => own.includes(word)).length + (own.join(" ") === wanted.filter((word) => !names.includes(word)).join(" ")) }))
      .sort((a, b) => b.whole - a.whole).map(({ curve }) => curve);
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
      if (curve.drivers?.length) drawDrivers(find(".drivers", section), curve.drivers.map((values, i) => [data.drivers[i], values]));
    }

    function list() {
      const found = search.value.trim() ? matching(curves, search.value) : orders[reason].map((place) => curves[place]);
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
    const traces = [["This forecast", ours, BLUE], ["Simple rule", naive, GREY]].map(([name, { step, rmae }, colour]) => ({ name, x: step, y: rmae, colour }));
    plot(find("#steps-chart"), traces, { atPoints: true, title: `${data.period}s ahead` }, { format: percent });
  }

  function drawEarlier(runs) {
    // Where runs overlap, the later one knows more of the series.
    const sold = new Map(runs.flatMap((run) => run.dates.map((date, i) => [date, run.actual[i]])));
    const dates = [...new Set([...data.past, ...sold.keys()])].sort().filter((date) => date >= runs[0].dates[0]);
    const traces = [...runs].reverse().map((run, i) => line(`Made ${day(run.cutoff)}`, run.dates, run.forecast, [BLUE, ...COLOURS][i], { dash: "2 3" }));
    const actual = line("Units scored", dates, dates.map((date) => sold.get(date) ?? null), GREY);
    plot(find("#earlier-chart"), [actual, ...traces], dateAxis);
  }

  function drawTraining(element) {
    const { step: x, train, validation } = data.training[element.dataset.network];
    const traces = [{ name: "Training", x, y: train, colour: GREY }, { name: "Held back", x, y: validation, colour: BLUE }];
    plot(element, traces, { title: "step" }, { free: true });
  }

  function drawAbnormal({ dates, mean }) {
    plot(find("#abnormal-chart"), [line("Score", dates, mean, BLUE, { kind: "bar", unlisted: true })], dateAxis);
  }

  function drawSpectrum({ length, share }) {
    const ticks = { day: [2, 3.5, 7, 14, 30, 91, 365], week: [2, 4, 13, 26, 52] }[data.frequency] ?? [2, 3, 6, 12, 24];
    const trace = { name: "Share", x: length, y: share, colour: BLUE, unlisted: true };
    plot(find("#spectrum-chart"), [trace], { log: true, ticks, title: `length of the cycle, in ${data.period}s` }, { format: percent });
  }

  function drawMap(map) {
    const middles = (low, high) => low.map((value, i) => (value + high[i]) / 2);
    const [x, y] = [middles(map.west, map.east), middles(map.south, map.north)];
    const text = map.total.map((total, i) => `${amount(total)} in ${map.stores[i]} store${map.stores[i] === 1 ? "" : "s"}`);
    const colours = map.total.map((total) => `hsl(211 80% ${85 - (60 * total) / (map.total[0] || 1)}%)`);
    // A degree of longitude shrinks away from the equator.
    const stretch = 1 / Math.max(Math.cos((y[0] * Math.PI) / 180), 0.1);
    const format = (degrees) => `${degrees}°`;
    const trace = { kind: "square", name: `The darkest has ${amount(map.total[0])}`, colour: colours[0], x, y, text, colours };
    plot(find("#map-chart"), [trace], { format, title: "longitude" }, { format, free: true, stretch });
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
