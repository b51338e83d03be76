"use strict";
// Draws charts as SVG. Every run stores its own report, so this stays a few kilobytes where a library has megabytes.
// All text goes in as text nodes. A trace has a name, x, y and a colour, and its `kind` is one of:
//   line (the default; with `width` and `dash`), band (from `low` to `y`), bar (stacked), square (with `text`, `colours`).
// An axis may have a `title`, `ticks` and a `format` for them; x also `hover`, `log` and a `range`, and y `free` of zero.
// `marks` are [{ name, colour, x }]: a strip under the chart for each.
function plot(element, traces, xAxis, yAxis = {}, marks = []) {
  const first = !element.data;
  Object.assign(element, { data: traces, redraw: () => drawPlot(element, traces, xAxis, yAxis, marks), range: xAxis.range });
  element.redraw();
  if (first) new ResizeObserver(() => element.clientWidth !== element.drawnAt && element.redraw()).observe(element);
}

function make(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) if (value !== undefined) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function keyed(colour, text, dash) {
  const mark = Object.assign(make("i"), { className: dash ? "dashed" : "" });
  mark.style.color = colour;
  return make("span", mark, text);
}

// Multiples of 1, 2 or 5 times a power of ten.
function roundTicks(low, high, most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = power * [1, 2, 5, 10].find((times) => (high - low) / (power * times) <= most);
  const start = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - start + 1 }, (_, i) => Number(((start + i) * step).toPrecision(12)));
}

function extent(values) {
  const [low, high] = values.reduce(([a, b], value) => [Math.min(a, value), Math.max(b, value)], [Infinity, -Infinity]);
  return low < high ? [low, high] : low === high ? [low - (low ? 1 : 0), high + 1] : [0, 1];
}

function drawPlot(element, traces, xAxis, yAxis, marks) {
  const plain = (value) => value.toLocaleString("en", { maximumFractionDigits: Math.abs(value) < 100 ? 3 : 0 });
  const [xText, yText] = [xAxis.format ?? plain, yAxis.format ?? plain];
  const [from, to] = element.range ?? [-Infinity, Infinity];
  const inView = (x) => x >= from && x <= to;

  // Bars stack from zero, upwards and downwards apart.
  const stacks = new Map();
  const points = traces.map((trace) => trace.x.map((x, i) => {
    const y = trace.y[i] ?? null;
    if (trace.kind !== "bar" || y === null) return { x, y, low: trace.low?.[i] ?? y, i };
    const low = stacks.get(`${x} ${y < 0}`) ?? 0;
    stacks.set(`${x} ${y < 0}`, low + y);
    return { x, y: low + y, low, i };
  }).filter(({ x }) => inView(x)));
  const xs = [...new Set(points.flat().map(({ x }) => x))].sort((a, b) => a - b);
  const ys = points.flat().filter(({ y }) => y !== null).flatMap(({ y, low }) => [y, low]);
  const warp = xAxis.log ? Math.log : (x) => x;
  const gap = xs.length > 1 ? (warp(xs.at(-1)) - warp(xs[0])) / (xs.length - 1) : 2;
  let [left, right] = [warp(xs[0] ?? 1) - gap / 2, warp(xs.at(-1) ?? 1) + gap / 2];
  let [bottom, top] = extent(yAxis.free ? ys : [0, ...ys]);
  [bottom, top] = [bottom - (bottom ? (top - bottom) / 20 : 0), top + (top - bottom) / 20];

  const named = traces.filter((trace) => trace.name && !trace.unlisted);
  const shownMarks = marks.filter((mark) => mark.x.some(inView));
  const key = Object.assign(make("p", ...[...named, ...shownMarks].map((each) => keyed(each.colour, each.name, each.dash))), { className: "key" });
  element.replaceChildren(key);
  const [width, height] = [(element.drawnAt = element.clientWidth), element.clientHeight - key.offsetHeight];
  const box = { left: 10 + 7 * Math.max(...roundTicks(bottom, top, 5).map((y) => yText(y).length)), right: width - 8, top: 6 };
  box.bottom = height - 22 - (xAxis.title ? 16 : 0) - 7 * shownMarks.length;
  if (yAxis.stretch) {
    // A map: one unit of y is `stretch` units of x long.
    const scale = 1.15 * Math.max((right - left) / (box.right - box.left), ((top - bottom) * yAxis.stretch) / (box.bottom - box.top));
    const around = (a, b, size) => [(a + b - size) / 2, (a + b + size) / 2];
    [left, right] = around(left, right, scale * (box.right - box.left));
    [bottom, top] = around(bottom, top, (scale * (box.bottom - box.top)) / yAxis.stretch);
  }
  const X = (x) => box.left + ((warp(x) - left) / (right - left)) * (box.right - box.left);
  const Y = (y) => box.bottom - ((y - bottom) / (top - bottom)) * (box.bottom - box.top);
  const slot = Math.max(((box.right - box.left) * gap) / (right - left), 1);
  const svg = shape("svg", { width, height: Math.max(height, 0), role: "img", "aria-label": named.map(({ name }) => name).join(", ") });
  const label = (x, y, anchor, text) => svg.append(shape("text", { x, y, "text-anchor": anchor }, text));
  const rect = (x, size, y, high, fill) => shape("rect", { x: X(x) - size / 2, y, width: size, height: high, fill, class: "drawn" });

  for (const y of roundTicks(bottom, top, 5)) {
    svg.append(shape("line", { x1: box.left, x2: box.right, y1: Y(y), y2: Y(y), stroke: y ? "#eceff3" : "#c9d0d8" }));
    label(box.left - 6, Y(y) + 4, "end", yText(y));
  }
  const room = Math.max(Math.floor((box.right - box.left) / 85), 2);
  const every = Math.ceil(xs.length / room);
  const ticks = xAxis.ticks ?? (xAxis.atPoints ? xs.filter((_, i) => i % every === Math.floor(every / 2)) : roundTicks(left, right, room));
  for (const x of ticks.filter((x) => X(x) >= box.left && X(x) + 3.5 * xText(x).length <= width)) label(X(x), box.bottom + 16 + 7 * shownMarks.length, "middle", xText(x));
  if (xAxis.title) label((box.left + box.right) / 2, height - 4, "middle", xAxis.title);
  shownMarks.forEach(({ x, colour }, row) => svg.append(...x.filter(inView).map((at) => rect(at, Math.max(slot, 3), box.bottom + 3 + 7 * row, 5, colour))));

  traces.forEach(({ kind, colour, colours, width: thickness = 2, dash }, place) => {
    const own = points[place];
    const known = own.filter(({ y }) => y !== null);
    if (kind === "square") {
      const size = own.length > 200 ? 7 : 16;
      svg.append(...known.map(({ x, y, i }) => rect(x, size, Y(y) - size / 2, size, colours[i])));
    } else if (kind === "bar" || (kind === "band" && own.length === 1)) {
      svg.append(...known.map(({ x, y, low }) => rect(x, Math.min(0.8 * slot, 60), Math.min(Y(y), Y(low)), Math.abs(Y(y) - Y(low)), colour)));
    } else if (kind === "band") {
      const outline = [...known.map(({ x, y }) => [X(x), Y(y)]), ...known.map(({ x, low }) => [X(x), Y(low)]).reverse()];
      svg.append(shape("polygon", { points: outline.join(" "), fill: colour, class: "drawn" }));
    } else {
      const has = (i) => (own[i]?.y ?? null) !== null;
      const d = own.map(({ x, y }, i) => (has(i) ? `${has(i - 1) ? "L" : "M"}${X(x)} ${Y(y)}` : "")).join("");
      if (d.includes("L")) svg.append(shape("path", { d, fill: "none", stroke: colour, "stroke-width": thickness, "stroke-dasharray": dash, "stroke-linejoin": "round", class: "drawn" }));
      // A point without a neighbour has no line to show it.
      own.forEach(({ x, y }, i) => has(i) && !has(i - 1) && !has(i + 1) && svg.append(shape("circle", { cx: X(x), cy: Y(y), r: 3.5, fill: colour, class: "drawn point" })));
    }
  });

  const [tip, cursor] = [Object.assign(make("div"), { className: "tip", hidden: true }), shape("rect", { y: box.top, height: Math.max(box.bottom - box.top, 0), width: 0, fill: "rgba(70,80,92,0.2)" })];
  svg.append(cursor);
  element.append(svg, tip);
  const nearest = (items, distance) => items.reduce((best, item) => (distance(item) < distance(best) ? item : best));
  const pointer = (event) => [event.clientX - svg.getBoundingClientRect().left, event.clientY - svg.getBoundingClientRect().top];
  const pointed = (event) => nearest(xs, (x) => Math.abs(X(x) - pointer(event)[0]));
  let dragged = null;

  function describe(event, at) {
    if (traces[0].kind === "square") {
      const [x, y] = pointer(event);
      return [traces[0].text[nearest(points[0], (point) => Math.hypot(X(point.x) - x, Y(point.y) - y)).i]];
    }
    const values = traces.flatMap(({ name, x, y, low, colour, dash }) => {
      const i = x.indexOf(at);
      return (y[i] ?? null) === null ? [] : [keyed(colour, `${name}: ${low ? `${yText(low[i])} to ` : ""}${yText(y[i])}`, dash)];
    });
    return [make("strong", (xAxis.hover ?? xText)(at)), ...values, ...marks.filter(({ x }) => x.includes(at)).map(({ name, colour }) => keyed(colour, name))];
  }

  if (!xs.length) return;
  svg.onpointermove = svg.onpointerdown = (event) => {
    const at = pointed(event);
    if (event.type === "pointerdown" && event.pointerType === "mouse" && xAxis.zoom) dragged = at;
    cursor.setAttribute("x", X(Math.min(at, dragged ?? at)) - 0.5);
    cursor.setAttribute("width", Math.abs(X(at) - X(dragged ?? at)) + 1);
    tip.replaceChildren(...describe(event, at));
    tip.hidden = false;
    tip.style.left = `${Math.max(X(at) > width / 2 ? X(at) - tip.offsetWidth - 10 : Math.min(X(at) + 10, width - tip.offsetWidth), 0)}px`;
  };
  svg.onpointerup = (event) => {
    const [start, end] = [dragged, pointed(event)];
    dragged = null;
    if (start !== null && start !== end) zoom(element, [Math.min(start, end), Math.max(start, end)]);
  };
  svg.onpointerleave = (event) => {
    dragged = null;
    if (event.pointerType !== "mouse") return;
    tip.hidden = true;
    cursor.setAttribute("width", 0);
  };
}

// Without a range, the whole chart.
function zoom(element, range) {
  element.range = range;
  element.redraw();
}
