"use strict";
// What the report and `rayforecast view` share. `data` gives frequency, past, future and band.
const [GREY, BLUE, BAND, ORANGE] = ["#46505c", "#1769be", "rgba(23,105,190,0.18)", "#c9670b"];
const COLOURS = [ORANGE, "#1b8a6b", "#8e4bb5", "#b3261e", "#8c7a00", "#0e8fa8"];
const find = (selector, within = document) => within.querySelector(selector);

const amount = (value, signDisplay = "auto") => (value === null ? "" : value.toLocaleString("en", {
  maximumFractionDigits: Math.abs(value) < 10 ? 2 : 0, signDisplay }).replace("-", "−"));
// A share under 1% keeps a digit, so that a real change never reads as 0%.
const percent = (share, signDisplay = "auto") => (share === null ? "n/a" : share.toLocaleString("en", {
  style: "percent", signDisplay, ...(Math.abs(share) < 0.01 ? { maximumSignificantDigits: 1 } : {}) }).replace("-", "−"));

function chartTools(data) {
  const narrow = window.innerWidth <= 760;
  const byMonth = ["month", "quarter"].includes(data.frequency);
  const dated = (time, parts) => new Date(time).toLocaleDateString("en-GB", { day: byMonth ? undefined : "numeric", month: "short", timeZone: "UTC", ...parts });
  const day = (time) => dated(time, data.frequency === "day" ? {} : { year: "numeric" });
  const fullDay = (time) => dated(time, { weekday: data.frequency === "day" ? "short" : undefined, year: "numeric" }).replace(",", "");
  const dateAxis = { atPoints: true, format: day, hover: fullDay };
  const times = (dates) => dates.map((date) => Date.parse(date));
  const line = (name, dates, y, colour, more = {}) => ({ name, x: times(dates), y, colour, ...more });
  // Sales and what else is known of the past end at the cutoff, however long each is.
  const ofPast = (name, y, ...style) => line(name, data.past.slice(data.past.length - y.length), y, ...style);

  function drawCurve(element, curve, more = [], marks = []) {
    const traces = curve.band ? [line(`${data.band} range`, data.future, curve.band[1], BAND, { kind: "band", low: curve.band[0] })] : [];
    traces.push(ofPast("Sales", curve.sales, GREY, { width: 1.5 }), line("Forecast", data.future, curve.mean, BLUE, { width: 2.5 }));
    if (curve.tested?.some((value) => value !== null)) traces.push(ofPast("Test forecast", curve.tested, ORANGE, { dash: "2 3", width: 1.5 }));
    const start = narrow ? data.past.at(-Math.max(2 * data.future.length, 28)) : undefined;
    plot(element, [...traces, ...more], { ...dateAxis, zoom: "zoom" in element.dataset, range: start && [Date.parse(start), Infinity] }, {}, marks);
  }

  // Stacked bars of `drivers`, which are [name, values] with the base first, under a key that gives their sums.
  function drawDrivers(element, drivers) {
    const colour = (i) => (i ? COLOURS[(i - 1) % COLOURS.length] : "#b9c1cb");
    const sums = drivers.map(([name, values], i) => keyed(colour(i), `${name} ${amount(values.reduce((a, b) => a + b, 0), i ? "always" : "auto")}`));
    const chart = Object.assign(make("div"), { className: "chart low" });
    element.replaceChildren(make("h4", "What makes up the forecast"), Object.assign(make("p", ...sums), { className: "key sums" }), chart);
    plot(chart, drivers.map(([name, y], i) => line(name, data.future, y, colour(i), { kind: "bar", unlisted: true })), dateAxis);
  }

  return { day, fullDay, dateAxis, times, line, ofPast, drawCurve, drawDrivers };
}
