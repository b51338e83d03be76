"use strict";
// The selection is a list of [column, value], kept after the # so that Back and bookmarks work.
// Users' text goes into the page only as text nodes, and never to Plotly.
(async () => {
  const errorBox = document.getElementById("error");
  const complain = (error) => {
    errorBox.hidden = false;
    errorBox.textContent = error instanceof TypeError ? "No answer. Is `rayforecast view` still running?" : error.message;
  };
  window.addEventListener("unhandledrejection", (event) => complain(event.reason));

  async function ask(name, query = {}) {
    const response = await fetch(`api/${name}?${new URLSearchParams(query)}`);
    if (!response.ok) throw new Error(await response.text());
    return response.json();
  }

  const data = await ask("about");
  const { ORANGE, find, amount, percent, line, drawCurve, drawDrivers, make } = chartTools(data);
  const COLOURS = [ORANGE, "#1b8a6b", "#8e4bb5", "#b3261e", "#8c7a00"];
  const [search, by, choices] = [find("input"), find("#by"), find(".choices")];
  const value = (text) => text ?? "(none)";
  const named = ([column, text]) => `${column} ${value(text)}`;
  const counted = (count, noun) => `${amount(count)} ${noun}${count === 1 ? "" : "s"}`;
  const isSeries = (pairs) => data.keys.every((key) => pairs.some(([column]) => column === key));
  const title = (pairs) => (isSeries(pairs) ? pairs.filter(([column]) => data.keys.includes(column)) : pairs);
  const link = (pairs) => `#${encodeURIComponent(JSON.stringify(pairs))}`;
  // `where` is what is shown, and `scope` what is listed: beside a single series, the list stays as it was.
  let [where, scope, listing, showing] = [[], null, 0, 0];

  function table(heading, head, rows) {
    const row = (tag, cells) => make("tr", ...cells.map((cell) => make(tag, cell)));
    return rows.length ? [make("h4", heading), make("table", row("th", head), ...rows.map((cells) => row("td", cells)))] : [];
  }

  async function list() {
    const [turn, column] = [++listing, data.columns[by.value]];
    const query = { where: JSON.stringify(scope), search: search.value, ...(column === undefined ? {} : { by: column }) };
    const { count, entries } = await ask("list", query);
    if (turn !== listing) return;
    choices.replaceChildren(...entries.map((entry) => {
      const name = search.value.trim() && !isSeries(entry.where) ? named(entry.where[0]) : entry.where.map(([, text]) => value(text)).join(" · ");
      const button = make("button", ...[name, amount(entry.forecast), amount(entry.series)].map((text) => make("span", text)));
      const pairs = [...scope, ...entry.where.filter(([column]) => !scope.some(([other]) => other === column))];
      button.dataset.link = link(pairs);
      button.onclick = () => (location.hash = button.dataset.link);
      return button;
    }));
    choices.scrollTop = 0;
    find("#count").textContent = count > entries.length ? `The first ${entries.length} of ${amount(count)}. Search for the others.`
      : count ? "" : scope.length ? "No match in this selection. Choose Total to search all series." : "No match.";
    mark();
  }

  function mark() {
    for (const button of choices.children) button.setAttribute("aria-pressed", button.dataset.link === link(where));
  }

  function showScenarios(curve, scenarios) {
    const moved = scenarios.filter((each) => each.change !== 0);
    const colour = (each) => COLOURS[moved.indexOf(each) % COLOURS.length];
    const style = { line: { dash: "dash" }, showlegend: false };
    if (moved.length) drawCurve(find("#curve"), curve, moved.map((each) => line("Scenario", data.future, each.mean, colour(each), style)));
    const rows = scenarios.map((each) => {
      const dash = Object.assign(make("span"), { className: "dash" });
      dash.style.color = each.change ? colour(each) : "transparent";
      const change = each.change ? percent(curve.total ? each.change / curve.total : null, "always") : "none";
      return [make("span", dash, each.name), amount(each.total), change];
    });
    find("#scenarios").replaceChildren(...table("Scenarios", ["Name", "Forecast", "Change"], rows));
  }

  async function show() {
    const [turn, query] = [++showing, { where: JSON.stringify(where) }];
    find("#shown").setAttribute("aria-busy", true);
    const curve = await ask("curve", query);
    if (turn !== showing) return;
    find(".chosen").textContent = title(where).map(named).join(" · ") || "Total";
    const attributes = curve.labels.filter(([column]) => !data.keys.includes(column)).map(named).join(", ");
    const what = curve.series > 1 ? `${amount(curve.series)} series` : attributes;
    find("#summary").textContent = `${amount(curve.total)} over ${counted(data.future.length, data.frequency)}. ${what}`;
    find("#remark").textContent = [
      data.band && !curve.band ? "This sum has no range, since it is not a level in the job's aggregates." : "",
      data.past.length ? "" : "This run stored no history. The next one will.",
    ].join(" ").trim();
    find("#download").href = `forecasts.csv?${new URLSearchParams(query)}`;
    drawCurve(find("#curve"), curve);
    const sums = curve.lead_times.map(({ periods, ...rest }) => [counted(periods, data.frequency), ...Object.values(rest).map(amount)]);
    find("#lead-times").replaceChildren(...table("Demand over the lead time", ["First", ...Object.keys(curve.lead_times[0] ?? {}).slice(1)], sums));
    find("#shown").setAttribute("aria-busy", false);
    // These take longer for a large selection, so the chart does not wait for them.
    find("#drivers").hidden = true;
    find("#scenarios").replaceChildren();
    await Promise.all([
      ask("scenarios", query).then((scenarios) => turn === showing && showScenarios(curve, scenarios)),
      ask("drivers", query).then((drivers) => {
        if (turn !== showing || !drivers.length) return;
        find("#drivers").hidden = false;
        drawDrivers(find("#drivers"), drivers);
      }),
    ]);
  }

  function follow() {
    try {
      where = JSON.parse(decodeURIComponent(location.hash.slice(1))).map(([column, text]) => [column, text]);
    } catch {
      where = [];
    }
    errorBox.hidden = true;
    const steps = [[], ...where.map((_, i) => where.slice(0, i + 1))];
    find("#path").replaceChildren(...steps.map((pairs) => (
      Object.assign(make("a", pairs.length ? named(pairs.at(-1)) : "Total"), { href: link(pairs) }))));
    const listed = [...choices.children].some((button) => button.dataset.link === link(where));
    if (!isSeries(where) || !listed) {
      [scope, search.value] = [isSeries(where) ? where.slice(0, -1) : where, ""];
      const open = [...data.columns.keys()].filter((i) => !scope.some(([column]) => column === data.columns[i]));
      const keys = open.filter((i) => i < data.keys.length);
      by.replaceChildren(new Option("Series", "all"), ...open.map((i) => new Option(`By ${data.columns[i]}`, i)));
      by.value = keys.length > 1 ? keys[0] : "all";
      list();
    }
    mark();
    show();
  }

  document.title = find("h1").textContent = `Forecast of ${data.target}`;
  find("#about").textContent = `${amount(data.series)} series, from sales up to ${data.cutoff}.`;
  find("footer").textContent = `Run ${data.run}`;
  find("#refused").hidden = !data.refused.length;
  find("#refused ul").append(...data.refused.map((finding) => make("li", finding)));
  search.placeholder = search.ariaLabel = `Search ${data.columns.slice(0, 3).join(", ")}${data.columns.length > 3 ? "…" : ""}`;
  let typing;
  search.oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(list, 120);
  };
  by.onchange = () => {
    search.value = "";
    list();
  };
  window.onhashchange = follow;
  follow();
})();
