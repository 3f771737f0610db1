// Asks the server for the cluster's state, again and again, and wires up the controls.

import { get, post } from "./api.js";
import { drawCharts } from "./charts.js";
import { byId, onClick, show } from "./dom.js";
import { startKeyBrowser } from "./keys.js";
import { build } from "./model.js";
import * as panels from "./panels.js";
import { drawRings } from "./ring.js";

const REFRESH_MS = 500;

/** The cluster, and what the user has chosen or asked for. */
let model;
const view = {};

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const chosenNode = () => model.nodes.find((node) => node.number === view.chosen);
const via = () => (model.local ? view.chosen : undefined);

function notify(words) {
  show("notice", words);
  byId("notice").hidden = !words;
}

function draw() {
  panels.drawSummary(model);
  panels.drawFaults(model, view);
  panels.drawNodes(model, view);
  panels.drawOverlay(model, view);
  panels.drawRanges(model);
  drawRings(model, view);
}

async function refresh() {
  const main = document.querySelector("main");
  const state = await get("dashboard/state").catch((error) => error);
  if (state instanceof Error) {
    main.classList.add("stale");
    panels.showVerdict("bad", "Disconnected");
    return notify(state.message);
  }
  if (main.classList.contains("stale")) notify("");
  main.classList.remove("stale");
  model = build(state);
  view.chosen ??= model.node(model.sides[0]?.status.node)?.number;
  view.cut ??= new Set(model.local?.slice(Math.floor(model.local.length / 2) + 1).map((it) => it.number));
  drawCharts(model);
  draw();
  await inspect();
}

async function inspect() {
  const { chosen } = view;
  const answer = chosenNode()?.alive
    ? await get("dashboard/overlay", { node: chosenNode().id, via: via() }).catch((error) => error)
    : new Error("the node does not answer");
  if (chosen !== view.chosen || document.querySelector("main.stale")) return;
  view.overlay = answer instanceof Error ? undefined : answer;
  view.overlayTrouble = answer.message;
  draw();
}

async function trace(event) {
  event.preventDefault();
  const { key, class: which } = event.target.elements;
  const parameters = { key: key.value, class: which.value, via: via() };
  const answer = await get("dashboard/lookup", parameters).catch((error) => error);
  [view.path, view.pathTrouble] = [answer.path, answer.message];
  draw();
}

function fault(what) {
  view.path = undefined;
  post("dashboard/faults", what).then(() => notify(""), (error) => notify(error.message));
}

async function sendTraffic() {
  for (;;) {
    const isOn = byId("traffic").ariaPressed === "true" && !document.hidden;
    view.traffic = isOn ? await post("dashboard/traffic").catch(() => undefined) : undefined;
    if (!view.traffic?.length) await pause(REFRESH_MS);
  }
}

onClick("choose", (number) => {
  Object.assign(view, { chosen: Number(number), path: undefined, pathTrouble: undefined });
  inspect();
});
onClick("cut", (number) => {
  if (!view.cut.delete(Number(number))) view.cut.add(Number(number));
  draw();
});
onClick("kill", (number) => fault({ kill: Number(number) }));
onClick("restart", (number) => fault({ restart: Number(number) }));
byId("partition").addEventListener("click", () => fault({ partition: [[...view.cut]] }));
byId("heal").addEventListener("click", () => fault("heal"));
byId("add").addEventListener("click", () => fault("add"));
byId("traffic").addEventListener("click", ({ target }) => {
  target.ariaPressed = String(target.ariaPressed !== "true");
});
byId("lookup").addEventListener("submit", trace);

startKeyBrowser();
sendTraffic();
for (;;) {
  await Promise.all([document.hidden || refresh().catch(console.error), pause(REFRESH_MS)]);
}
