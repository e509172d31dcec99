// The Logs page.

import { call, pieces } from "./api.js";
import { byId, following, on, searchIn, showOptions } from "./dom.js";

const LOG_CHARACTERS = 100_000;
// biome-ignore lint/suspicious/noControlCharactersInRegex: A colour begins with an escape.
const TERMINAL_COLOURS = /\x1b\[[0-9;]*m/g;

let logText = "";

export function showState({ models }) {
  const names = models.map(({ id }) => [id, id]);
  showOptions(byId("log-source"), [["proxy", "swapyard"], ["", "everything"], ...names]);
}

function showLog() {
  const pane = byId("log");
  following(pane, () => {
    pane.textContent = logText.split("\n").filter(searchIn("log-search")).join("\n");
  });
}

export async function follow(signal) {
  const source = encodeURIComponent(byId("log-source").length ? byId("log-source").value : "proxy");
  const response = await call("GET", `/logs/stream?source=${source}`, { signal });
  logText = "";
  showLog();
  for await (const piece of pieces(response)) {
    logText = (logText + piece.replace(TERMINAL_COLOURS, "")).slice(-LOG_CHARACTERS);
    showLog();
    await new Promise((resolve) => setTimeout(resolve, 20)); // A flood must not freeze the page.
  }
}

on("log-search", "input", showLog);
