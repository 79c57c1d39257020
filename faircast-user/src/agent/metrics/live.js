// The live page. Whatever comes from the network goes into the document as text, never as markup.
"use strict";

const REFRESH_MS = 5000, SPAN_S = 600;
// The daemon gives up on a client after 5 s, so one that takes longer has hung.
const PATIENCE_MS = 6000;
const HEALTHS = ["poor", "fair", "good", "unused"];
const $ = id => document.getElementById(id);
const state = { mesh: null, trace: null, trend: null, places: new Map(), shape: "", rows: new Map(), pointed: null };

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS($("graph").namespaceURI, tag), attributes, children);

const percent = share => share == null ? "–" : `${Math.round(100 * share)}%`;
const millis = ms => ms == null ? "–" : `${Math.round(ms)} ms`;
const bitrate = bps => bps < 1e6 ? `${Math.round(bps / 1e3)} kbit/s` : `${(bps / 1e6).toFixed(1)} Mbit/s`;
const count = (n, noun) => `${n} ${noun}${n == 1 ? "" : "s"}`;
const span = s => s < 120 ? `${s} s` : s < 7200 ? `${Math.floor(s / 60)} min` : `${Math.floor(s / 3600)} h`;
// By the viewer's clock, which is right more often than a router's.
const clock = (time, style) => new Date(1000 * time + state.trend.offset).toLocaleTimeString([], style);
const chosen = () => /^#[0-9a-f]{8}$/.test(location.hash) ? location.hash.slice(1) : null;

// Places routers so that their distances on the page are like those in hops, as in "Graph Drawing by
// Stress Majorization" (Gansner, Koren and North). The same mesh always gets the same picture.
function layOut({ nodes, links }) {
  const index = new Map(nodes.map((node, i) => [node.id, i]));
  const next = nodes.map(() => []);
  for (const { source, target } of links) {
    next[index.get(source)].push(index.get(target));
    next[index.get(target)].push(index.get(source));
  }
  const hops = nodes.map((_, from) => {
    const row = nodes.map(() => Infinity), queue = [from];
    row[from] = 0;
    for (const at of queue) {
      for (const to of next[at]) if (row[to] == Infinity) { row[to] = row[at] + 1; queue.push(to); }
    }
    return row.map(n => n == Infinity ? Math.sqrt(nodes.length) + 1 : n);
  });
  // Distances from far-apart routers make a start that has no folds.
  const farthest = score => nodes.map((_, i) => i).reduce((a, b) => score(b) > score(a) ? b : a);
  const a = farthest(i => hops[0][i]), b = farthest(i => hops[a][i]);
  const c = farthest(i => Math.min(hops[a][i], hops[b][i]) + (hops[a][i] + hops[b][i]) / 99);
  const points = nodes.map((_, i) => [(hops[b][i] - hops[a][i]) / 2, hops[c][i] / 2 + Math.sin(7 * i) / 5]);
  for (let round = 0; round < 150 && nodes.length > 1; round++) {
    points.forEach((p, i) => {
      let x = 0, y = 0, sum = 0;
      points.forEach((q, j) => {
        if (i == j) return;
        const weight = hops[i][j] ** -2, stretch = hops[i][j] / (Math.hypot(p[0] - q[0], p[1] - q[1]) || 1);
        x += weight * (q[0] + stretch * (p[0] - q[0]));
        y += weight * (q[1] + stretch * (p[1] - q[1]));
        sum += weight;
      });
      points[i] = [x / sum, y / sum];
    });
  }
  return new Map(nodes.map((node, i) => [node.id, points[i]]));
}

function drawGraph() {
  const { mesh, trace } = state, graph = $("graph");
  // A link is drawn once, as its worse way.
  const pairs = new Map();
  const rank = link => HEALTHS.indexOf(link.properties.health) - link.properties.bottleneck;
  for (const link of [...mesh.links].sort((a, b) => rank(b) - rank(a))) {
    pairs.set([link.source, link.target].sort().join(), link);
  }
  const shape = [...mesh.nodes.map(node => node.id), ...[...pairs.keys()].sort()].join();
  if (shape != state.shape) Object.assign(state, { shape, places: layOut(mesh) });

  const width = graph.clientWidth, upright = width < 480, margin = 48;
  const points = new Map([...state.places].map(([id, [x, y]]) => [id, upright ? [y, x] : [x, y]]));
  const [xs, ys] = [0, 1].map(axis => [...points.values()].map(point => point[axis]));
  const [left, top] = [xs, ys].map(all => Math.min(...all));
  const [wide, tall] = [Math.max(...xs) - left, Math.max(...ys) - top];
  const scale = Math.min(upright ? 100 : 190, (width - 2 * margin) / wide, 380 / tall);
  graph.setAttribute("height", tall * scale + 2 * margin);
  const place = id => {
    const [x, y] = points.get(id);
    return [width / 2 + (x - left - wide / 2) * scale, margin + (y - top) * scale];
  };
  const line = (from, to, kind, ...children) => {
    const [[x1, y1], [x2, y2]] = [from, to].map(place);
    return svg("line", { x1, y1, x2, y2, class: kind }, ...children);
  };
  const label = (x, y, kind, text) => svg("text", { x, y, class: kind, "text-anchor": "middle" }, text);
  const steps = (trace?.hops ?? []).filter(hop => points.has(hop.from) && points.has(hop.router));
  const under = steps.map(hop => line(hop.from, hop.router, "route")), over = [];
  const roomy = scale > 60;
  for (const { source, target, properties: { health, bottleneck, loss, delay_ms } } of pairs.values()) {
    const figures = `${percent(loss)} lost, ${millis(delay_ms)}`;
    under.push(line(source, target, `link ${health}`, svg("title", {}, figures)));
    const [[x1, y1], [x2, y2]] = [source, target].map(place);
    const [dx, dy] = Math.abs(y2 - y1) > Math.abs(x2 - x1) ? [66, 8] : [0, -20];
    const [x, y] = [(x1 + x2) / 2 + dx, (y1 + y2) / 2 + dy];
    if (roomy && HEALTHS.indexOf(health) < 2) over.push(label(x, y, "", figures));
    if (bottleneck) over.push(label(x, y - 15, "bottleneck", "bottleneck"));
  }
  for (const { id, label: name, properties: { answered, differs, suffering, gone_s } } of mesh.nodes) {
    const [cx, cy] = place(id), kind = id == mesh.router_id ? "own" : answered ? "" : "silent";
    under.push(svg("circle", { cx, cy, r: roomy ? 10 : 5, class: `router ${kind}` }, svg("title", {}, name)));
    const note = gone_s != null ? `gone for ${span(gone_s)}` : !answered ? "old or silent"
      : differs.length ? `other ${differs.join(", ")}` : "";
    if (roomy || kind || suffering || steps.some(hop => hop.router == id)) over.push(label(cx, cy + 28, "", name));
    if (roomy && note) over.push(label(cx, cy + 43, "note", note));
  }
  graph.replaceChildren(...under, ...over);
}

function drawSummary() {
  const words = sentence => sentence.split("`").map((text, i) => i % 2 ? html("code", {}, text) : text);
  $("summary").replaceChildren(...state.mesh.summary.map(sentence => html("p", {}, ...words(sentence))));
}

// What the flow's user gets.
function outcome({ content, delivered, delay_ms, share, frames }) {
  if (frames) return `${percent(frames.shown)} of frames, ${frames.longest_freeze_s.toFixed(1)} s freeze`;
  if (delivered != null) return `${percent(delivered)} arrives, ${millis(delay_ms)}`;
  return content == "responsive" && share != null ? `${percent(share)} of the traffic` : "";
}

// A flow keeps its row. While the pointer or the keyboard is on the list, no row moves or goes.
function drawFlows() {
  const { rows, mesh: { flows } } = state, list = $("flows");
  const isInUse = list.matches(":hover, :focus-within");
  for (const [id, row] of rows) {
    if (flows.some(flow => flow.id == id)) continue;
    if (isInUse || id == chosen()) {
      row.className = "stopped";
      Object.assign(row.children[1], { className: "dim", textContent: "stopped" });
    } else {
      rows.delete(id);
      row.remove();
    }
  }
  for (const flow of flows) {
    if (!rows.has(flow.id)) rows.set(flow.id, html("a", { href: `#${flow.id}` }, ...["span", "b", "small", "small"].map(tag => html(tag, {}))));
    const row = rows.get(flow.id);
    const facts = [flow.protected && "protected", flow.content, `${bitrate(flow.rate_bps)} from ${flow.at}`, flow.class != "default" && flow.class];
    [`${flow.source} → ${flow.destination}`, flow.state, facts.filter(Boolean).join(", "), outcome(flow)]
      .forEach((text, i) => row.children[i].textContent = text);
    row.className = "";
    row.children[1].className = flow.state;
    if (!isInUse || !row.isConnected) list.append(row);
  }
  for (const [id, row] of rows) row.ariaCurrent = id == chosen() ? "true" : null;
  list.querySelector("p")?.remove();
  if (!rows.size) list.append(html("p", { class: "dim" }, "No flows cross the mesh."));
}

function drawTrace() {
  const { trace } = state, hops = trace?.hops ?? [];
  const row = (tag, kind, cells) => html("tr", { class: kind }, ...cells.map(cell => html(tag, {}, cell)));
  const rows = hops.map((hop, i) => {
    const from = hops.find(other => other.router == hop.from);
    const name = from ? `${from.label} → ${hop.label}` : `enters at ${hop.label}`;
    const note = !hop.answered ? " (a gap)" : hop.bottleneck ? " (bottleneck)" : "";
    // Where a flow yields is not where the trouble is.
    const isBad = hop.bottleneck || i == trace.bad_hop && trace.cause != "yielding";
    return row("td", isBad ? "poor" : "", [name + note, percent(hop.loss), millis(hop.delay_ms), percent(hop.taken)]);
  });
  $("path").hidden = !chosen();
  $("verdict").textContent = trace?.verdict ?? "Asking the mesh…";
  $("hops").replaceChildren(...rows.length ? [row("th", "", ["Hop", "Loss", "Delay", "Takes"]), ...rows] : []);
}

const SERIES = [["Highest level", "level", percent, 0.1], ["Worst loss", "loss", percent, 0.1],
  ["Worst delay", "delay_ms", millis, 20], ["Traffic", "rate_bps", bitrate, 1e5]];

// Each caption gives the values at the time that is pointed at, or else the latest.
function drawPlots() {
  if (!state.trend?.points.length) return;
  const { points, history: { now } } = state.trend;
  const pointed = now - SPAN_S * (1 - (state.pointed ?? 1));
  const shown = points.reduce((a, b) => Math.abs(b.time - pointed) < Math.abs(a.time - pointed) ? b : a);
  SERIES.forEach(([, key, format, least], i) => {
    const [, value, time, canvas] = $("plots").children[i].children;
    const width = canvas.clientWidth, most = Math.max(least, ...points.map(point => point[key]));
    const x = time => width * (1 - (now - time) / SPAN_S), y = point => 84 - 66 * point[key] / most;
    const tick = (anchor, n) => {
      const time = now - SPAN_S * (1 - n / 2);
      return svg("text", { x: x(time), y: 100, class: "note", "text-anchor": anchor }, clock(time, { timeStyle: "short" }));
    };
    value.textContent = format(shown[key]);
    time.textContent = ` at ${clock(shown.time)}`;
    canvas.replaceChildren(
      ...[18, 84].map(y => svg("line", { x2: width, y1: y, y2: y, class: "rule" })),
      svg("polyline", { points: points.map(point => `${x(point.time)},${y(point)}`).join(" "), class: "curve" }),
      svg("rect", { x: x(shown.time) - 3, y: y(shown) - 3, width: 6, height: 6, rx: 3, class: "curve" }),
      svg("text", { y: 14, class: "note" }, format(most)),
      ...["start", "middle", "end"].map(tick));
  });
}

function drawIncidents() {
  if (!state.trend) return;
  const { incidents, gaps } = state.trend.history;
  const rows = incidents.map(({ time, seconds, ongoing, text }) => html("div", {},
    html("span", { class: "dim" }, clock(time)),
    html("span", {}, text, html("small", {}, seconds ? ` · ${span(seconds)}${ongoing ? " so far" : ""}` : ""))));
  $("incidents").replaceChildren(...rows, ...(rows.length ? gaps : ["None.", ...gaps]).map(text => html("p", { class: "dim" }, text)));
}

function draw() {
  if (state.mesh) [drawSummary, drawGraph, drawFlows, drawTrace, drawPlots, drawIncidents].forEach(part => part());
}

// Gives null if the daemon answers that there is no such thing.
async function get(path) {
  const answer = await fetch(`/live/${path}`, { signal: AbortSignal.timeout(PATIENCE_MS) })
    .catch(() => { throw new Error("the daemon does not answer"); });
  if (answer.ok) return answer.json();
  if (path.startsWith("trace/")) return null;
  throw new Error(await answer.text());
}

async function follow() {
  const id = chosen();
  const trace = id && (await get(`trace/${id}`) ?? { verdict: "The flow has stopped." });
  if (id == chosen()) state.trace = trace;
}

async function refresh() {
  try {
    // A page that nobody looks at costs no air.
    if (document.hidden && state.mesh) return;
    // Together, so that the list and the verdict come from one survey.
    const [, mesh, trend] = await Promise.all([follow(), get("mesh"), get("trend")]);
    const isNew = trend.history.now != state.trend?.history.now;
    Object.assign(state, { mesh, at: new Date(Date.now() - 1000 * mesh.age_s) }, isNew && { trend: { ...trend, offset: Date.now() - 1000 * (trend.history.now + trend.age_s) } });
    const silent = mesh.nodes.filter(node => !node.properties.answered).length;
    $("status").textContent = `${count(mesh.nodes.length - silent, "router")} seen from ${mesh.nodes[0].label}` +
      (silent ? `, and ${silent} old, silent or gone` : "") +
      (1000 * mesh.age_s > REFRESH_MS ? `, ${span(mesh.age_s)} ago` : "");
    [document.body.className, $("status").className] = ["", "dim"];
    draw();
  } catch (error) {
    $("status").textContent = `Not up to date${state.at ? ` since ${state.at.toLocaleTimeString()}` : ""}: ${error.message}.`;
    [document.body.className, $("status").className] = ["stale", "error"];
  } finally {
    setTimeout(refresh, REFRESH_MS);
  }
}

for (const [title] of SERIES) {
  const plot = html("div", {}, html("small", {}, `${title} `), html("b", {}), html("small", {}), svg("svg", { height: 104, role: "img" }));
  const point = pointed => { state.pointed = pointed; drawPlots(); };
  plot.onpointermove = plot.onpointerdown = event => point((event.clientX - plot.getBoundingClientRect().left) / plot.clientWidth);
  plot.onpointerleave = event => event.pointerType == "mouse" && point(null);
  $("plots").append(plot);
}
// If the daemon does not answer, the next refresh says so.
addEventListener("hashchange", () => { state.trace = null; draw(); follow().then(draw, () => {}); });
addEventListener("resize", draw);
refresh();
