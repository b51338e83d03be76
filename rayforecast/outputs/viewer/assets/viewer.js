"use strict";
// The frame of the page: the run, the selection and the tabs. `pages.js` fills it.
// The state is kept after the #, so that Back and bookmarks work: the page, `where` as a list of [column, value],
// and a run only if one was picked. One load shows one run: going to another loads the page anew.
(async () => {
  const POLL_MS = 5000;
  const [errorBox, news] = [find("#error"), find("#news")];
  const complain = (error) => {
    errorBox.hidden = false;
    errorBox.textContent = error instanceof TypeError ? "No answer. Is `rayforecast view` still running?" : error.message;
    errorBox.scrollIntoView({ block: "nearest" });
  };
  window.addEventListener("unhandledrejection", (event) => {
    event.preventDefault();
    complain(event.reason);
  });

  function readState() {
    try {
      const found = JSON.parse(decodeURIComponent(location.hash.slice(1)));
      const state = Array.isArray(found) ? { page: "forecast", where: found } : found;
      return { ...state, where: state.where.map(([column, text]) => [column, text]) };
    } catch {
      return { where: [] };
    }
  }

  let state = readState();
  let run = state.run;
  const picked = state.run;
  const link = (changes) => `#${encodeURIComponent(JSON.stringify({ page: state.page, where: state.where, run: picked, ...changes }))}`;
  const address = (path, query) => `${path}?${new URLSearchParams(Object.entries({ run, ...query }).filter(([, value]) => value !== undefined))}`;

  async function get(path, query = {}) {
    const response = await fetch(address(path, query));
    if (!response.ok) throw new Error(await response.text());
    return response.json();
  }

  const ask = (name, query) => get(`api/${name}`, query);
  const open = (other) => {
    history.replaceState(null, "", link({ run: other }));
    location.reload();
  };

  async function listRuns() {
    const kept = await ask("runs");
    const text = (each) => `${each.cutoff}, made ${each.created.slice(0, 10)} ${each.created.slice(11, 16)} UTC${each.status === "published" ? "" : ` (${each.status})`}`;
    const gone = kept.some((each) => each.run === run) ? [] : [new Option("Choose a run", run)];
    find("#runs").replaceChildren(...gone, ...kept.map((each) => new Option(text(each), each.run)));
    find("#runs").value = run;
  }

  let [seen, offline] = ["", false];
  async function watch() {
    const now = await ask("state").catch((error) => {
      if (!offline) complain(error);
      offline = true;
    });
    if (!now) return;
    if (offline) errorBox.hidden = true;
    offline = false;
    if (JSON.stringify(now) === seen) return;
    const [first, follows] = [!seen, !picked && !now.named];
    seen = JSON.stringify(now);
    news.hidden = now.latest === run || !now.latest;
    if (!news.hidden) {
      // Nobody is reading a hidden tab, so it moves on by itself.
      if (follows && document.hidden && !first) return open(undefined);
      const cutoff = now.latest.slice(0, 10);
      const text = !now.kept.includes(run) ? "This run has been deleted."
        : now.latest > run ? `There is a newer run, from sales up to ${cutoff}.` : `This is not the latest run. That is an earlier one, from sales up to ${cutoff}.`;
      const button = Object.assign(make("a", "Open the latest"), { href: "#" });
      button.onclick = (event) => {
        event.preventDefault();
        open(now.named ? now.latest : undefined);
      };
      news.replaceChildren(`${text} `, button);
    }
    await listRuns();
  }

  find("#runs").onchange = ({ target }) => open(target.value);
  const data = await ask("about").catch(complain);
  run = data?.run ?? run;
  watch();
  setInterval(watch, POLL_MS);
  if (!data) return void (find("#body").hidden = true);

  const [search, by, choices, shown] = [find("input"), find("#by"), find(".choices"), find("#shown")];
  const value = ([column, text]) => (text !== null && data.numbers.includes(column) && /[.e]/.test(text) ? `${Number(Number(text).toPrecision(6))}` : text ?? "(none)");
  const named = (pair) => `${pair[0]} ${value(pair)}`;
  const isSeries = (pairs) => data.keys.every((key) => pairs.some(([column]) => column === key));
  const title = (pairs) => (isSeries(pairs) ? pairs.filter(([column]) => data.keys.includes(column)) : pairs).map(named).join(" · ") || "Total";

  async function download(file, query) {
    await get(file, { ...query, check: 1 });
    Object.assign(make("a"), { href: address(file, query), download: "" }).click();
  }

  const pages = viewerPages(data, { ask, link, named, value, title, isSeries, download });
  const page = () => (Object.hasOwn(pages, state.page) ? state.page : Object.keys(pages)[0]);
  // `state.where` is what is shown, and `scope` what is listed: beside a single series, the list stays as it was.
  let [scope, listing] = [null, 0];

  async function list() {
    const [turn, searching] = [++listing, search.value.trim()];
    const { count, entries } = await ask("list", { where: JSON.stringify(scope), search: search.value, by: data.columns[by.value] });
    if (turn !== listing) return;
    choices.replaceChildren(...entries.map((entry) => {
      const name = searching && !isSeries(entry.where) ? named(entry.where[0]) : entry.where.map(value).join(" · ");
      const button = make("button", ...[name, amount(entry.forecast), amount(entry.series)].map((text) => make("span", text)));
      const within = searching ? [] : scope;
      const where = [...within, ...entry.where.filter(([column]) => !within.some(([other]) => other === column))];
      button.dataset.where = JSON.stringify(where);
      button.onclick = () => {
        find("#chooser").classList.remove("open");
        location.hash = link({ where, page: isSeries(where) ? "forecast" : page() });
      };
      return button;
    }));
    choices.scrollTop = 0;
    find("#count").textContent = count > entries.length ? `The first ${entries.length} of ${amount(count)}. Search for the others.` : count ? "" : "No match.";
    mark();
  }

  function mark() {
    for (const button of choices.children) button.setAttribute("aria-pressed", button.dataset.where === JSON.stringify(state.where));
  }

  // A page draws into an element of its own, so that a slow answer to an earlier click changes nothing.
  async function show() {
    const element = make("div");
    shown.next = element;
    shown.setAttribute("aria-busy", true);
    const ready = () => {
      if (shown.next !== element) return;
      shown.replaceChildren(element);
      shown.setAttribute("aria-busy", false);
    };
    await pages[page()].draw(element, state, ready).catch((error) => {
      if (shown.next !== element) return;
      ready();
      throw error;
    });
  }

  function follow() {
    state = readState();
    if (state.run !== picked) return location.reload();
    const { where } = state;
    errorBox.hidden = true;
    find("#pages").replaceChildren(...Object.entries(pages).map(([name, { label }]) => (
      Object.assign(make("a", label), { href: link({ page: name }), ariaCurrent: name === page() }))));
    find("#body").classList.toggle("wide", Boolean(pages[page()].wide));
    const steps = [[], ...where.map((_, i) => where.slice(0, i + 1))];
    find("#path").replaceChildren(...steps.map((pairs) => (
      Object.assign(make("a", pairs.length ? named(pairs.at(-1)) : "Total"), { href: link({ where: pairs }) }))));
    const listed = [...choices.children].some((button) => button.dataset.where === JSON.stringify(where));
    const next = isSeries(where) ? where.slice(0, -1) : where;
    if (!(isSeries(where) && listed) && (search.value || JSON.stringify(next) !== JSON.stringify(scope))) {
      [scope, search.value] = [next, ""];
      const free = [...data.columns.keys()].filter((i) => !scope.some(([column]) => column === data.columns[i]));
      const keys = free.filter((i) => i < data.keys.length);
      by.replaceChildren(new Option("Series", "all"), ...free.map((i) => new Option(`By ${data.columns[i]}`, i)));
      by.value = keys.length > 1 ? keys[0] : "all";
      list();
    }
    mark();
    show();
  }

  document.title = find("h1").textContent = `Forecast of ${data.target}`;
  find("#about").textContent = `${amount(data.series)} series, from sales up to ${chartTools(data).fullDay(data.cutoff)}.`;
  find("footer").textContent = `Run ${run}`;
  Object.assign(find("#trust"), { hidden: false, className: data.trust.level });
  find("#trust summary").textContent = data.trust.text;
  find("#trust ul").append(...[...data.refused, ...data.warnings].map((finding) => make("li", finding)));
  search.placeholder = search.ariaLabel = `Search ${data.columns.slice(0, 3).join(", ")}${data.columns.length > 3 ? "…" : ""}`;
  let typing;
  search.oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(list, 120);
  };
  search.onfocus = by.onfocus = () => find("#chooser").classList.add("open");
  by.onchange = () => {
    search.value = "";
    list();
  };
  window.onhashchange = follow;
  follow();
})();
