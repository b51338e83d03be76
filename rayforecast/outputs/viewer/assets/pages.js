"use strict";
// The pages of the viewer. Each `draw` fills an element, and calls `ready` to put it on the screen.
// Users' text goes in only as text nodes.
function viewerPages(data, { ask, link, named, value, title, isSeries, download }) {
  const { day, fullDay, times, line, ofPast, drawCurve, drawDrivers } = chartTools(data);
  const KINDS = {
    silent_group: "Gone silent", suspected_stock_out: "Stock-out?", doubted: "Doubted",
    lasting_miss: "Lasting miss", changed: "Changed", ignored_history: "Ignored sales",
  };
  const MARKS = { promotion: "#1b8a6b", "stock-out": "#b3261e", closed: "#1d2530", "not listed": "#b9c1cb", launch: "#8e4bb5", excluded: "#8c7a00", event: "#e0a030" };
  const FORECASTS = { published: "Published", unadjusted: "Without overrides", moving_average: "Moving average" };

  const part = (tag, properties, ...children) => Object.assign(make(tag, ...children), properties);
  const note = (text, id = "") => part("p", { className: "note", id }, text);
  const heading = (text) => part("h3", { className: "chosen" }, text);
  const counted = (count, noun) => `${amount(count)} ${noun}${count === 1 ? "" : "s"}`;
  const firstOf = (rows, count) => (count > rows.length ? ` The first ${rows.length} are shown; a download has them all.` : "");
  const toSeries = (where) => part("a", { href: link({ page: "forecast", where }) }, isSeries(where) ? where.map(value).join(" · ") : where.length ? title(where) : "All series");
  const button = (text, onclick, pressed = null) => part("button", { type: "button", onclick, ariaPressed: pressed }, text);

  function table(id, head, rows, scrolls = false) {
    const row = (tag, cells) => make("tr", ...cells.map((cell) => make(tag, cell)));
    const whole = part("table", { id }, row("th", head), ...rows.map((cells) => row("td", cells)));
    return scrolls ? part("div", { className: "scroll" }, whole) : whole;
  }

  function downloads(name, query) {
    const one = (suffix, text) => part("a", { href: "#", id: `download-${suffix}`, onclick: (event) => {
      event.preventDefault();
      download(`${name}.${suffix}`, query);
    } }, text);
    return part("p", { className: "downloads" }, one("xlsx", "Download for a spreadsheet (xlsx)"), one("csv", "For a program (CSV)"));
  }

  async function exceptions(element, { where, kind }, ready) {
    const query = { where: JSON.stringify(where), kind };
    const { counts, count, rows } = await ask("exceptions", query);
    const all = Object.values(counts).reduce((a, b) => a + b, 0);
    const chip = (name, text) => button(text, () => (location.hash = link({ kind: name })), name === kind);
    const chips = Object.keys(KINDS).filter((name) => counts[name]).map((name) => chip(name, `${KINDS[name]} ${amount(counts[name])}`));
    const cells = rows.map((row) => [
      make("div", toSeries(row.where), part("span", { className: `badge ${row.kind}` }, KINDS[row.kind]), make("small", row.note)),
      row.since > data.cutoff ? "" : day(row.since), amount(row.units_at_stake)]);
    element.append(heading(where.length ? `To look at in ${title(where)}` : "To look at first"));
    if (!all) element.append(note("Nothing here stands out."));
    else {
      element.append(part("div", { className: "tabs" }, chip(undefined, `All ${amount(all)}`), ...chips),
        table("exceptions", [data.keys.join(" · "), "Since", "Units at stake"], cells),
        note(`Units at stake are those of the ${counted(data.future.length, data.period)} ahead, or else those that were ignored.${firstOf(rows, count)}`), downloads("exceptions", query));
    }
    ready();
  }

  function periodTable(curve, found) {
    const marksAt = (i) => (found.marks ?? []).filter(([, places]) => places.includes(data.past.length + i)).map(([name]) => name).join(", ");
    const overridden = (date, i) => (found.overrides ? date in found.overrides : found.unadjusted[i] !== curve.mean[i]);
    const override = (date, i) => (overridden(date, i) ? make("div", `was ${amount(found.unadjusted[i])}`, make("small", found.overrides?.[date] ?? "")) : "");
    const amounts = (values) => values?.map((each) => amount(each));
    const columns = [
      ["Forecast", amounts(curve.mean)],
      ...data.edges.map((name, i) => [name, amounts(curve.band?.[i])]),
      ["Last run", amounts(found.last_run)],
      ["Sold last year", amounts(found.year_ago)],
      ["Override", found.unadjusted && data.future.map(override)],
      ["Order", found.order && data.future.map((date) => (date === found.order.date ? amount(found.order.units) : ""))],
      ...(found.plan ?? []).map(([name, values]) => [name, values.map((each) => each ?? "")]),
      ["", data.future.map((_, i) => marksAt(i))],
    ].filter(([, cells]) => cells?.some((cell) => cell !== ""));
    return table("periods", ["Date", ...columns.map(([name]) => name)], data.future.map((date, i) => [fullDay(date), ...columns.map(([, cells]) => cells[i])]), true);
  }

  // A scenario's colour goes by its place among all the run's, so that it is the same on every page.
  function scenarioRows(curve, scenarios) {
    const own = scenarios.filter((each) => each.run === data.run).map((each, i) => ({ ...each, colour: COLOURS[2 + (i % (COLOURS.length - 2))] }));
    const change = (each) => `${amount(each.change, "always")} (${percent(curve.total ? each.change / curve.total : null, "always")})`;
    const rows = own.map((each) => [keyed(each.colour, each.name, true), amount(each.total), each.change ? change(each) : "none"]);
    const others = scenarios.filter((each) => each.run !== data.run).map((each) => part("p", { className: "note" },
      `“${each.name}” was made from `, part("a", { href: link({ run: each.run }) }, `another run, of ${each.run.slice(0, 10)}`), ". To see it on this one, make it again with ", make("code", "rayforecast scenario"), "."));
    const lines = own.filter((each) => each.change).map((each) => line(each.name, data.future, each.mean, each.colour, { dash: "6 4" }));
    return [lines, scenarios.length ? [make("h4", "Scenarios"), ...(rows.length ? [table("", ["Name", "Forecast", "Change"], rows)] : []), ...others] : []];
  }

  async function forecast(element, { where }, ready) {
    const query = { where: JSON.stringify(where) };
    const curve = await ask("curve", query);
    const attributes = curve.labels.filter(([column]) => !data.keys.includes(column)).map(named).join(", ");
    const remarks = [
      data.band && !curve.band ? "This sum has no range, since it is not a level in the job's aggregates." : "",
      data.past.length ? "" : "This run stored no history. The next one will.",
    ];
    const [alerts, periods, scenarios, drivers] = ["alerts", "by-period", "scenarios", "drivers"].map((id) => part("div", { id }));
    const chart = part("div", { className: "chart", id: "curve" });
    chart.dataset.zoom = "";
    const since = (date) => () => zoom(chart, date && [Date.parse(date), Infinity]);
    const zooms = [button("Horizon", since(data.future[0])), button("Lately", since(data.past.at(-data.future.length))), button("All", since(undefined))];
    const sums = curve.lead_times.map(({ periods: count, ...rest }) => [counted(count, data.period), ...Object.values(rest).map((each) => amount(each))]);
    element.append(heading(title(where)),
      note(`${amount(curve.total)} over ${counted(data.future.length, data.period)}. ${curve.series > 1 ? `${amount(curve.series)} series` : attributes}`, "summary"),
      alerts, chart, part("div", { className: "tabs" }, ...zooms), note(remarks.join(" ").trim()), scenarios, periods,
      ...(sums.length ? [make("h4", "Demand over the lead time"), table("lead-times", ["First", ...Object.keys(curve.lead_times[0]).slice(1)], sums)] : []),
      drivers, downloads("forecasts", query));
    ready();
    drawCurve(chart, curve);

    // The rest takes longer for a large selection, so the chart does not wait for it.
    const more = { earlier: [], scenarios: [], marks: [] };
    const redraw = () => {
      const { range } = chart;
      drawCurve(chart, curve, [...more.earlier, ...more.scenarios], more.marks);
      zoom(chart, range);
    };
    await Promise.all([
      data.exceptions && isSeries(where) && ask("exceptions", query).then(({ rows }) => alerts.append(...rows.map((row) => (
        part("p", { className: "alert" }, make("strong", `${KINDS[row.kind]} `), row.note))))),
      ask("periods", query).then((found) => {
        const dates = times([...data.past, ...data.future]);
        const style = { dash: "2 3", width: 1.5 };
        if (found.forecasted?.some((each) => each !== null)) more.earlier.push(ofPast("Forecast then", found.forecasted, BLUE, style));
        if (found.last_run) more.earlier.push(line("Last run", data.future, found.last_run, ORANGE, style));
        if (found.year_ago) more.earlier.push(line("Sold last year", data.future, found.year_ago, "#98a2ae", { width: 1 }));
        more.marks = (found.marks ?? []).map(([name, places]) => ({ name, colour: MARKS[name], x: places.map((i) => dates[i]) }));
        periods.append(make("h4", `By ${data.period}`), periodTable(curve, found));
        redraw();
      }),
      ask("scenarios", query).then((found) => {
        const [lines, parts] = scenarioRows(curve, found);
        more.scenarios = lines;
        scenarios.append(...parts);
        if (lines.length) redraw();
      }),
      ask("drivers", query).then((found) => found.length && drawDrivers(drivers, found)),
    ]);
  }

  async function accuracy(element, { by, lag, chosen }, ready) {
    const found = await ask("accuracy", { by, lag, value: chosen });
    const chart = part("div", { className: "chart low", id: "lags" });
    const label = (name) => FORECASTS[name] ?? name;
    element.append(heading("How the forecasts did"));
    if (!found.basis) element.append(note("Nothing has been scored yet: this run had no backtest, and no earlier run has met its sales."));
    else {
      const menu = (name, current, options) => {
        const select = part("select", { id: `accuracy-${name}`, ariaLabel: name }, ...options.map(([text, each]) => new Option(text, each)));
        select.onchange = () => (location.hash = link({ by, lag, chosen: name === "by" ? undefined : chosen, [name]: select.value || undefined }));
        return Object.assign(select, { value: current ?? "" });
      };
      const cells = ({ actual, scores }) => [amount(actual), ...found.forecasts.map((name) => make("div", percent(scores[name][0]), make("small", percent(scores[name][1], "exceptZero"))))];
      const name = (each) => (each === null ? "(none)" : part("a", { href: link({ by, lag, chosen: each }) }, value([by, each])));
      const whole = found.chain.map((row) => [part("a", { href: link({ by, lag }) }, "All series"), ...cells(row)]);
      element.append(
        note(`${found.basis === "backtest" ? "The backtest" : "Earlier runs"} against the sales of ${day(found.start)} to ${day(found.end)}, on the same rows for every forecast. `
          + "The error is the sum of the misses as a share of those sales. Under it is the bias, which is above zero where forecasts were too high."),
        make("h4", `Error by lag: ${chosen === undefined ? "all series" : named([by, chosen])}`), chart,
        part("div", { className: "controls" },
          menu("by", by, [["All series", ""], ...found.attributes.map((each) => [`By ${each}`, each])]),
          menu("lag", lag, [["At every lag", ""], ...found.lags.map((row) => [`${counted(row.lag, data.period)} ahead`, row.lag])])),
        table("accuracy", [by ?? "", "Units scored", ...found.forecasts.map(label)], [...whole, ...found.rows.map((row) => [name(row.value), ...cells(row)])], true));
    }
    for (const [name, rows] of Object.entries(found.overrides).filter(([, each]) => each.length)) {
      element.append(make("h4", `Overrides by ${name}`), table(`by-${name}`, [name, "Helped", "Off by", "Without them"],
        rows.map((row) => [row[name] ?? "(none)", `${amount(row.helped)} of ${amount(row.overrides)}`, amount(row.error), amount(row.error_unadjusted)])));
    }
    ready();
    if (!found.basis) return;
    const traces = found.forecasts.map((name, i) => ({
      name: label(name), x: found.lags.map((row) => row.lag), y: found.lags.map((row) => row.scores[name][0]), colour: [BLUE, ...COLOURS][i % 7] }));
    plot(chart, traces, { atPoints: true, title: `${data.period}s ahead` }, { format: percent });
  }

  async function orders(element, { where }, ready) {
    const query = { where: JSON.stringify(where) };
    const { count, units, undecided, rows } = await ask("orders", query);
    const cells = rows.map((row) => [toSeries(row.where), row.order === null ? "not known" : row.order.toLocaleString("en"), row.date ? day(row.date) : "",
      amount(row.demand), amount(row.stock_at_arrival), row.in_stock_chance === null ? "" : percent(row.in_stock_chance)]);
    const lacking = undecided ? ` ${amount(undecided)} more could not be worked out; see the run's warnings.` : "";
    element.append(heading(where.length ? `Orders for ${title(where)}` : "Orders"),
      note(`${amount(units)} units of ${amount(count - undecided)} series.${lacking}${firstOf(rows, count)}`, "summary"), downloads("orders", query),
      table("orders", [data.keys.join(" · "), "Order", "On sale from", "Demand", "Stock on arrival", "Chance in stock"], cells, true));
    ready();
  }

  return {
    ...(data.exceptions && { exceptions: { label: "Exceptions", draw: exceptions } }),
    forecast: { label: "Forecast", draw: forecast },
    accuracy: { label: "Accuracy", draw: accuracy, wide: true },
    ...(data.orders && { orders: { label: "Orders", draw: orders } }),
  };
}
