// The Models page: every model that is served, and the files that were skipped.

import { call, get, oneAtATime } from "./api.js";
import { byId, h, on, searchIn, show } from "./dom.js";
import { count, dotted, size } from "./format.js";
import { confirmation, details } from "./model-details.js";
import { loadButton, stateNotes, stateOf, statePill } from "./model-state.js";
import {
  about,
  button,
  closeDialog,
  fit,
  notify,
  notifyOfError,
  numberCell,
  onAction,
  openDialog,
  orEmptyRow,
  pill,
} from "./parts.js";
import "./pull.js";

// Files and settings can change with no sign of it in the state.
const STALE_MILLISECONDS = 10_000;
const UNKNOWN = { size: null, context: null, abilities: [] };

const deleting = new Set();
let models = [];
let catalog = null;
let asked = { signature: "", time: 0 };

const pathOf = (name) => `/api/catalog/${encodeURIComponent(name)}`;

export function open() {
  asked.time = 0;
}

export function showState(state) {
  models = state.models.toSorted((a, b) => a.id.localeCompare(b.id));
  const signature = JSON.stringify(models.map((model) => [model.id, model.state]));
  if (signature !== asked.signature || Date.now() > asked.time + STALE_MILLISECONDS) {
    asked = { signature, time: Date.now() };
    refreshCatalog();
  }
  showModels();
}

const refreshCatalog = oneAtATime(async () => {
  catalog = await get("/api/catalog");
  byId("pull-form").hidden = !catalog.can_pull;
  byId("cannot-pull").hidden = catalog.can_pull;
  showModels();
}, notifyOfError);

function showModels() {
  const matches = searchIn("model-search");
  const entries = new Map(catalog?.models.map((entry) => [entry.name, entry]));
  // The state also has the models that a config refers to, and that were not found.
  const served = models.filter(
    ({ id, state }) => !catalog || entries.has(id) || state !== "stopped",
  );
  const rows = served
    .map((model) => [model, entries.get(model.id) ?? UNKNOWN])
    .filter(([model, entry]) => matches(searchedText(model, entry)))
    .map(([model, entry]) => modelRow(model, entry));
  byId("models-title").textContent = `Models (${rows.length})`;
  show(
    byId("models"),
    orEmptyRow(rows, served.length ? "No model matches." : "There is no model yet."),
  );

  const skipped = (catalog?.skipped ?? [])
    .filter(({ name, reason }) => matches(dotted(name, reason)))
    .map(({ name, reason }) => h("li", {}, about(name, h("small", {}, reason))));
  byId("skipped-box").hidden = !skipped.length;
  byId("skipped-title").textContent = `Skipped (${skipped.length})`;
  show(byId("skipped"), skipped);
}

const searchedText = (model, entry) =>
  dotted(model.id, model.name, model.aliases, stateOf(model), entry.abilities, entry.quantisation);

function modelRow(model, entry) {
  const aliases = model.aliases.filter((alias) => !model.id.startsWith(alias));
  const notes = stateNotes(model, aliases.length && `also ${aliases.join(", ")}`, entry.caveat);
  return h(
    "tr",
    { "data-key": model.id },
    h("td", {}, deleting.has(model.id) ? pill("failed", "deleting") : statePill(model)),
    h("td", { class: "main" }, h("b", {}, model.id), notes),
    numberCell("Size", size(entry.size)),
    numberCell("Context", count(entry.context)),
    h("td", { class: "abilities quiet" }, entry.abilities.join(", ")),
    h("td", { class: "fit" }, fit(entry.fits)),
    h(
      "td",
      { class: "actions" },
      button("Details", "details", model.id, `Details of ${model.id}`),
      loadButton(model),
    ),
  );
}

onAction("details", async (name) => openDialog(name, ...details(await get(pathOf(name)))));

onAction("ask-to-delete", async (name) => {
  closeDialog();
  openDialog(`Delete ${name}?`, ...confirmation(await get(pathOf(name))));
});

onAction("delete", async (name) => {
  closeDialog();
  deleting.add(name);
  showModels();
  try {
    const { freed } = await (await call("DELETE", pathOf(name))).json();
    notify(`Deleted ${name}, which freed ${size(freed)}.`);
  } finally {
    deleting.delete(name);
  }
});

on("model-search", "input", showModels);
