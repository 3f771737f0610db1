// The key browser.

import { get } from "./api.js";
import { byId, html, onClick, show } from "./dom.js";

const PAGE_KEYS = 50;
const PREVIEW_LENGTH = 120;

let page = { items: [], next: null };
let asked = 0;

/** Keeps a number's own digits, where the browser can, since a double would round them. */
const exactly = (_, value, context) =>
  typeof value === "number" && context ? JSON.rawJSON(context.source) : value;

function spell(item, indent) {
  if (!("base64" in item)) return JSON.stringify(item.value, null, indent);
  const bytes = Uint8Array.from(atob(item.base64), (byte) => byte.charCodeAt(0));
  try {
    return new TextDecoder("utf-8", { fatal: true }).decode(bytes);
  } catch {
    return `base64 ${item.base64}`;
  }
}

const message = (words) => html("tr", {}, html("td", { class: "quiet message" }, words));

async function load(from) {
  const turn = ++asked;
  const prefix = byId("browse").elements.prefix.value;
  const answer = await get("v1/kv", { prefix, from, limit: PAGE_KEYS }, exactly).catch((error) => error);
  if (turn !== asked) return;
  page = answer instanceof Error ? { items: [], next: null } : answer;
  const rows = page.items.map((item, index) => html(
    "tr",
    { "data-key": index },
    html("td", { class: "text" }, item.key),
    html("td", { class: "text quiet" }, spell(item).slice(0, PREVIEW_LENGTH)),
  ));
  show("keys", html("tbody", {}, rows.length > 0 ? rows : message(answer.message ?? "No keys.")));
  byId("more").disabled = page.next === null;
  byId("value").hidden = true;
}

export function startKeyBrowser() {
  byId("browse").addEventListener("submit", (event) => {
    event.preventDefault();
    load();
  });
  byId("more").addEventListener("click", () => load(page.next));
  onClick("key", (index) => {
    show("value", `${page.items[index].key}\n\n${spell(page.items[index], 2)}`);
    byId("value").hidden = false;
  });
  load();
}
