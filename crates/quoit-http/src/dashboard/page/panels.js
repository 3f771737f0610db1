// The header, the tables of nodes and ranges, and the chosen node's view of the ring.

import { byId, count, counted, html, show, size } from "./dom.js";
import { servedBy, tint } from "./model.js";

/** A longer table would slow the page and help nobody; /v1/status lists every range. */
const MOST_RANGES = 200;

const chip = (node, address = node?.address) =>
  html("span", { class: `chip ${tint(node)}`, title: address }, node?.number ?? "?");

const heads = (...columns) =>
  html("thead", {}, html("tr", {}, columns.flat().filter(Boolean).map(({ name, kind }) => html("th", { class: kind }, name))));

const number = (text) => html("td", { class: "number" }, text);

export function showVerdict(mood, words) {
  byId("verdict").className = `pill ${mood}`;
  show("verdict", words);
}

export function drawSummary(model) {
  const statuses = model.sides.map((side) => side.status);
  const lost = model.ranges.filter((range) => !model.sides.some((side) => servedBy(side, range))).length;
  const unavailable = model.isSplit ? lost : statuses[0]?.unavailable ?? 0;
  const short = model.ranges.filter((range) => range.live_voters < model.classes).length;
  const problems = model.sides.flatMap((side) =>
    side.status.problems.slice(0, model.isSplit ? 1 : undefined).map((it) => (side.name ? `${side.name}: ${it}` : it)));
  if (model.isSplit) showVerdict("warn", "Partitioned");
  else if (statuses.length === 0) showVerdict("bad", "No node is running");
  else if (unavailable > 0) showVerdict("bad", "Keys unavailable");
  else if (problems.length > 0) showVerdict("warn", "Degraded");
  else showVerdict("good", "Healthy");

  const sum = (name) => model.ranges.reduce((total, range) => total + range[name], 0);
  const figure = (name, value, mood) =>
    html("div", {}, html("dt", {}, name), html("dd", { class: mood }, value));
  show(
    "figures",
    figure("live nodes", count(model.nodes.filter((node) => node.alive).length)),
    figure("replicas", model.classes),
    figure("ranges", count(model.ranges.length)),
    figure("under-replicated", count(short), short > 0 && "warn"),
    figure("unavailable", count(unavailable), unavailable > 0 && "bad"),
    figure("keys", count(sum("keys"))),
    figure("data", size(sum("bytes"))),
  );
  show("problems", problems.map((problem) => html("li", {}, problem)));
}

export function drawFaults(model, view) {
  byId("faults").hidden = !model.local;
  byId("heal").disabled = !model.local?.some((node) => node.side !== model.local[0].side);
  show("cut", model.local?.map(({ number }) =>
    html("button", { class: view.cut.has(number) && "danger", "data-cut": number, "aria-pressed": String(view.cut.has(number)) }, number)));
}

export function drawNodes(model, view) {
  const rows = model.nodes.map((node) => {
    const report = node.alive ? node.report : undefined;
    const fault = node.running ? "kill" : "restart";
    const state = report ? report.state : node.running === false ? "killed" : "silent";
    return html(
      "tr",
      { "data-choose": node.number, class: node.number === view.chosen && "chosen" },
      html("td", { title: [node.id, node.zone].filter(Boolean).join(" in ") }, chip(node), ` ${node.address}`),
      state === "serving"
        ? [report.replicas, report.leads, report.stored_keys].map((it) => number(count(it)))
        : html("td", { colspan: 3, class: "number" }, html("span", { class: `pill ${report ? "warn" : "bad"}` }, state)),
      model.local && number(html("button", { [`data-${fault}`]: node.number }, node.running ? "Kill" : "Restart")),
    );
  });
  const numbers = ["Replicas", "Leads", "Keys"].map((name) => ({ name, kind: "number" }));
  show("nodes", heads({ name: "Node" }, numbers, model.local && {}), html("tbody", {}, rows));
}

export function drawOverlay(model, view) {
  const { overlay, path } = view;
  const list = (peers) =>
    peers.length ? peers.map((peer) => chip(model.node(peer.id), peer.address)) : html("span", { class: "quiet" }, "none");
  const rows = overlay ? [
    ["Position", `class ${overlay.node.class} at ${overlay.node.key.text}`],
    ["Predecessors", list(overlay.predecessors)],
    ["Successors", list(overlay.successors)],
    ["Fingers", list(overlay.fingers)],
    ["Dead-node cache", list(overlay.dead_nodes)],
  ] : [["No view", view.overlayTrouble]];
  show("chosen", `The ring as node ${view.chosen ?? ""} sees it`);
  show("overlay", rows.map(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]));
  show("path", path ? [
    path.map((id, step) => [step > 0 && " → ", chip(model.node(id))]),
    html("span", { class: "quiet" }, ` owns the position: ${counted(path.length - 1, "hop")}`),
  ] : html("span", { class: "quiet" }, view.pathTrouble));
  const classes = byId("lookup").elements.class;
  while (classes.length < model.classes) classes.add(new Option(`class ${classes.length}`, classes.length));
}

export function drawRanges(model) {
  const role = (range, id) =>
    range.leader === id ? "leader" : range.voters.includes(id) ? "voter" : range.learners.includes(id) && "learner";
  const rows = model.ranges.slice(0, MOST_RANGES).map((range) => html(
    "tr",
    {},
    html("td", { class: "text", title: range.start.text }, range.start.text),
    model.nodes.map((node) => {
      const kind = role(range, node.id);
      return html("td", { class: "middle" }, kind && html("b", { class: `dot ${kind} ${tint(node)}`, title: kind }));
    }),
    [count(range.keys), size(range.bytes), count(range.rate)].map(number),
    model.sides.map((side) => {
      const served = servedBy(side, range);
      const [mood, words] = !served ? ["bad", "no majority"] : served.leader ? ["good", "serves"] : ["warn", "electing"];
      return html("td", { class: "middle" }, html("span", { class: `pill ${mood}` }, words));
    }),
  ));
  const left = model.ranges.length - rows.length;
  const columns = heads(
    { name: "From key" },
    model.nodes.map((node) => ({ name: chip(node), kind: "middle" })),
    ["Keys", "Size", "Requests/s"].map((name) => ({ name, kind: "number" })),
    model.sides.map((side) => ({ name: side.name || "State", kind: "middle" })),
  );
  show("ranges", columns, html("tbody", {}, rows, left > 0 && html("tr", {}, html("td", {}, `and ${count(left)} more`))));
}
