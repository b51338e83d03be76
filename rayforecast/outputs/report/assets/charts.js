"use strict";
// The charts that the report and `rayforecast view` share. `data` gives frequency, past, future and band.
// Plotly reads its labels as markup, so users' text never reaches it: names go into the page as textContent.
function chartTools(data) {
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

  function drawCurve(element, curve, more = []) {
    const shown = Math.min(curve.sales.length, narrow ? Math.max(2 * data.future.length, 28) : Infinity);
    const past = data.past.slice(-shown);
    const traces = curve.band ? bandTraces(curve.band) : [];
    traces.push(line("Sales", past, curve.sales.slice(-shown), GREY, { line: { width: 1.5 } }));
    traces.push(line("Forecast", data.future, curve.mean, BLUE, { line: { width: 2.5 } }));
    if (curve.tested?.some((value) => value !== null)) {
      const style = { line: { dash: "dot", width: 1.5 }, legendrank: 1002 };
      traces.push(line("Test forecast", past, curve.tested.slice(-shown), ORANGE, style));
    }
    draw(element, [...traces, ...more], dateAxis([...past, ...data.future]));
  }

  function make(tag, ...children) {
    const element = document.createElement(tag);
    element.append(...children);
    return element;
  }

  // Stacked bars of `drivers`, which are [name, values] with the base first, over a key that gives their sums.
  function drawDrivers(element, drivers) {
    const colours = [ORANGE, "#1b8a6b", "#8e4bb5", "#b3261e", "#8c7a00", BLUE];
    const colour = (i) => (i ? colours[(i - 1) % colours.length] : "#b9c1cb");
    const bars = drivers.map(([, y], i) => (
      { type: "bar", x: data.future, y, marker: { color: colour(i) }, hovertemplate: "%{y}<extra></extra>" }));
    const key = make("p", ...drivers.map(([name, values], i) => {
      const [sum, mark] = [values.reduce((a, b) => a + b, 0), make("span")];
      mark.style.background = colour(i);
      return make("span", mark, `${name} ${i ? (sum < 0 ? "−" : "+") : ""}${amount(Math.abs(sum))}`);
    }));
    key.className = "key";
    const chart = find(".chart", element) ?? Object.assign(make("div"), { className: "chart low" });
    element.replaceChildren(make("h4", "What makes up the forecast"), key, chart);
    draw(chart, bars, dateAxis(data.future), {}, { barmode: "relative", showlegend: false });
  }

  return { GREY, BLUE, ORANGE, narrow, find, amount, percent, day, dateAxis, line, draw, drawCurve, drawDrivers, make };
}
