// The live page. Whatever comes from the network goes into the document as text, never as markup.
"use strict";

const REFRESH_MS = 5000, SPAN_S = 600;
const HEALTHS = ["poor", "fair", "good", "unused"];
const $ = id => document.getElementById(id);
const state = { mesh: null, trace: null, history: [], places: new Map(), shape: "" };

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
  const rank = link => HEALTHS.indexOf(link.properties.health);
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
  graph.setAttribute("height", tall * scale + 1.5 * margin);
  const place = id => {
    const [x, y] = points.get(id);
    return [width / 2 + (x - left - wide / 2) * scale, margin / 2 + (y - top) * scale];
  };
  const line = (from, to, kind, ...children) => {
    const [[x1, y1], [x2, y2]] = [from, to].map(place);
    return svg("line", { x1, y1, x2, y2, class: kind }, ...children);
  };
  const label = (x, y, kind, text) => svg("text", { x, y, class: kind, "text-anchor": "middle" }, text);
  const steps = (trace?.hops ?? []).filter(hop => points.has(hop.from) && points.has(hop.router));
  const under = steps.map(hop => line(hop.from, hop.router, "route")), over = [];
  const roomy = scale > 60;
  for (const { source, target, properties: { health, loss, delay_ms } } of pairs.values()) {
    const figures = `${percent(loss)}, ${millis(delay_ms)}`;
    under.push(line(source, target, `link ${health}`, svg("title", {}, figures)));
    const [[x1, y1], [x2, y2]] = [source, target].map(place);
    const [dx, dy] = Math.abs(y2 - y1) > Math.abs(x2 - x1) ? [58, 8] : [0, -20];
    if (roomy && HEALTHS.indexOf(health) < 2) over.push(label((x1 + x2) / 2 + dx, (y1 + y2) / 2 + dy, "", figures));
  }
  for (const { id, label: name, properties: { answered, differs, suffering } } of mesh.nodes) {
    const [cx, cy] = place(id), kind = id == mesh.router_id ? "own" : answered ? "" : "silent";
    under.push(svg("circle", { cx, cy, r: roomy ? 10 : 5, class: `router ${kind}` }, svg("title", {}, name)));
    const note = !answered ? "old or silent" : differs.length ? `other ${differs.join(", ")}` : "";
    if (roomy || kind || suffering || steps.some(hop => hop.router == id)) over.push(label(cx, cy + 28, "", name));
    if (roomy && note) over.push(label(cx, cy + 43, "note", note));
  }
  graph.replaceChildren(...under, ...over);
}

function drawFlows() {
  const rows = state.mesh.flows.map(flow => html("a",
    flow.id == chosen() ? { href: "#", "aria-current": "true" } : { href: `#${flow.id}` },
    html("span", {}, `${flow.source} → ${flow.destination}`),
    html("b", { class: flow.state }, flow.state),
    html("small", {}, `${flow.class}, ${bitrate(flow.rate_bps)} from ${flow.at}`),
    html("small", {}, flow.delivered == null ? "" : `${percent(flow.delivered)} arrives`)));
  $("flows").replaceChildren(...rows.length ? rows : [html("p", { class: "dim" }, "No flows cross the mesh.")]);
}

function drawTrace() {
  const { trace } = state;
  const row = (tag, kind, cells) => html("tr", { class: kind }, ...cells.map(cell => html(tag, {}, cell)));
  const rows = (trace?.hops ?? []).map((hop, i) => row("td", i == trace.bad_hop ? "poor" : "",
    [hop.answered ? hop.label : `${hop.label} (a gap)`, percent(hop.loss), millis(hop.delay_ms), percent(hop.taken)]));
  $("verdict").textContent = trace?.verdict ?? "";
  $("hops").replaceChildren(...rows.length ? [row("th", "", ["Hop to", "Loss", "Delay", "Takes"]), ...rows] : []);
}

function drawPlots() {
  const series = [["Level", "level", percent, 0.1], ["Worst loss", "loss", percent, 0.1],
    ["Worst delay", "delay_ms", millis, 20], ["Traffic", "rate_bps", bitrate, 1e5]];
  const canvases = series.map(() => svg("svg", { height: 104, role: "img" }));
  $("plots").replaceChildren(...series.map(([title, key, format], i) => html("div", {},
    html("small", {}, `${title} `), html("b", {}, format(state.history.at(-1)?.[key] ?? 0)), canvases[i])));
  series.forEach(([, key, format, least], i) => {
    const width = canvases[i].clientWidth, most = Math.max(least, ...state.history.map(point => point[key]));
    const points = state.history.map(point => `${width * (1 - point.age_s / SPAN_S)},${84 - 66 * point[key] / most}`);
    canvases[i].append(
      ...[18, 84].map(y => svg("line", { x2: width, y1: y, y2: y, class: "rule" })),
      svg("polyline", { points: points.join(" "), class: "curve" }),
      svg("text", { y: 14, class: "note" }, format(most)),
      svg("text", { y: 100, class: "note" }, "10 min ago"),
      svg("text", { x: width, y: 100, class: "note", "text-anchor": "end" }, "now"));
  });
}

function draw() {
  if (state.mesh) [drawGraph, drawFlows, drawTrace, drawPlots].forEach(part => part());
}

async function get(path) {
  const answer = await fetch(`/live/${path}`);
  if (!answer.ok) throw new Error(await answer.text());
  return answer.json();
}

async function follow() {
  const id = chosen();
  const trace = id && await get(`trace/${id}`).catch(error => ({ verdict: `No path: ${error.message}.` }));
  if (id == chosen()) state.trace = trace;
  draw();
}

async function refresh() {
  try {
    // A page that nobody looks at costs no air.
    if (document.hidden && state.mesh) return;
    [state.mesh, state.history] = await Promise.all([get("mesh"), get("history")]);
    const { nodes, flows } = state.mesh;
    const silent = nodes.filter(node => !node.properties.answered).length;
    const suffering = flows.filter(flow => flow.state == "suffering").length;
    $("summary").className = "dim";
    $("summary").textContent = [`${count(nodes.length, "router")} seen from ${nodes[0].label}`,
      silent && `${silent} old or silent`, suffering && `${count(suffering, "flow")} suffering`].filter(Boolean).join(" · ");
    draw();
    await follow();
  } catch (error) {
    $("summary").className = "error";
    $("summary").textContent = `Not up to date: ${error.message}`;
  } finally {
    setTimeout(refresh, REFRESH_MS);
  }
}

addEventListener("hashchange", () => { state.trace = null; draw(); follow(); });
addEventListener("resize", draw);
refresh();
