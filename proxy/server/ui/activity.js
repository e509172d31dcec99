// The Activity page: the requests that have ended.

import { get, oneAtATime } from "./api.js";
import { byId, h, on, searchIn, show } from "./dom.js";
import { dotted, duration } from "./format.js";
import {
  button,
  errorText,
  notifyOfError,
  numberCell,
  onAction,
  openDialog,
  orEmptyRow,
  pill,
  wideRow,
} from "./parts.js";

const MOST_ROWS = 100;
const MOST_SEARCHED = 1000;

let finished = null;

export function open() {
  finished = null;
}

export function showState(state) {
  if (state.finished !== finished) {
    refresh();
  }
  finished = state.finished;
}

const refresh = oneAtATime(async () => {
  const errorsOnly = byId("errors-only").checked;
  const isFiltered = errorsOnly || byId("activity-search").value;
  const { data: all } = await get(`/api/activity?limit=${isFiltered ? MOST_SEARCHED : MOST_ROWS}`);
  const matches = searchIn("activity-search");
  const rows = all
    .filter((entry) => !errorsOnly || entry.status >= 400 || entry.error)
    .filter((entry) => matches(searchedText(entry)))
    .slice(0, MOST_ROWS)
    .flatMap(rowsOf);
  show(
    byId("activity"),
    orEmptyRow(rows, all.length ? "No request matches." : "No request has ended yet."),
  );
}, notifyOfError);

const searchedText = ({ model, key, session, status, route, changes, error }) =>
  dotted(model, key, session, status, route, changes, error);

function rowsOf(entry) {
  const time = new Date(entry.time * 1000);
  const cached = entry.cached_tokens && `${entry.cached_tokens} cached`;
  const details = dotted(
    entry.route,
    entry.key && `key ${entry.key}`,
    entry.changes,
    cached,
    entry.session,
  );
  const row = h(
    "tr",
    { "data-key": entry.id },
    h("td", { class: "quiet", title: time.toLocaleString() }, time.toLocaleTimeString()),
    h("td", {}, pill(entry.status < 400 ? "ready" : "failed", entry.status)),
    h("td", { class: "main" }, h("b", {}, entry.model), h("small", {}, details)),
    numberCell("Tokens in", entry.prompt_tokens || "–"),
    numberCell("Out", entry.completion_tokens || "–"),
    numberCell("Tokens/s", entry.tokens_per_second?.toFixed(1) ?? "–"),
    numberCell("Queue wait", duration(entry.queue_wait)),
    numberCell("First token", duration(entry.first_token)),
    h("td", { class: "actions" }, entry.captured && button("Bodies", "capture", entry.id)),
  );
  if (!entry.error) {
    return [row];
  }
  return [
    row,
    wideRow({ class: "continued", "data-key": `${entry.id} error` }, errorText(entry.error)),
  ];
}

function messageText({ headers, body, cut_short }) {
  const head = Object.entries(headers).map(([name, value]) => `${name}: ${value}\n`);
  return `${head.join("")}\n${body}${cut_short ? "\n[cut short]" : ""}`;
}

onAction("capture", async (id) => {
  const { request, response } = await get(`/api/activity/${id}`);
  openDialog(
    "Request and answer",
    h("pre", {}, `${request.method} ${request.target}\n${messageText(request)}`),
    h("pre", {}, messageText(response)),
  );
});
on("activity-search", "input", refresh);
on("errors-only", "input", refresh);
