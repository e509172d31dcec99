// Searching the hub, and pulling from it. A pull goes on while another page is shown.

import { call, get, lines } from "./api.js";
import { byId, h, on, show } from "./dom.js";
import { count, dotted, size } from "./format.js";
import {
  about,
  bar,
  button,
  errorText,
  fit,
  notify,
  notifyOfError,
  onAction,
  orEmpty,
} from "./parts.js";

// Each pull holds one of the six connections that a browser has for a server.
const MOST_AT_ONCE = 3;

// By name, these are the pulls that run, and those that were stopped or have failed.
const pulls = new Map();
let searching = null;

const running = () => [...pulls.values()].filter((pull) => pull.controller);

function progressOf(some) {
  const files = some.flatMap((pull) => [...pull.files.values()]);
  const completed = files.reduce((sum, file) => sum + (file.completed ?? 0), 0);
  const total = files.reduce((sum, file) => sum + file.total, 0);
  return { completed, total, share: total && completed / total };
}

function pullRow([name, pull]) {
  const { completed, total, share } = progressOf([pull]);
  const note = dotted(pull.status, total && `${size(completed)} of ${size(total)}`);
  const buttons = pull.controller
    ? [button("Stop", "stop-pull", name, `Stop pulling ${name}`)]
    : [
        button(pull.error ? "Retry" : "Resume", "pull", name),
        button("Dismiss", "dismiss-pull", name),
      ];
  const notes = pull.error ? errorText(pull.error) : [h("small", {}, note), bar(share)];
  return h("li", { "data-key": name }, about(name, notes), buttons);
}

function showPulls() {
  show(byId("pulls"), [...pulls].map(pullRow));
  const { share } = progressOf(running());
  byId("pull-badge").textContent = running().length ? ` ${Math.floor(100 * share)}%` : "";
}

// Follows a pull to its end, and returns the name by which the model is served.
async function download(name, pull) {
  const { signal } = pull.controller;
  const response = await call("POST", "/api/pull", { body: { model: name }, signal });
  for await (const line of lines(response)) {
    const step = JSON.parse(line);
    if (step.error) {
      throw new Error(step.error);
    }
    if (step.status === "success") {
      return step.model;
    }
    if (step.total) {
      pull.files.set(step.digest, step);
    }
    pull.status = step.total ? "downloading" : step.status;
    showPulls();
  }
  throw new Error("The server closed the connection before the pull had ended.");
}

async function startPull(name) {
  if (pulls.get(name)?.controller) {
    return;
  }
  const pull = { controller: new AbortController(), files: new Map(), status: "starting" };
  pulls.set(name, pull);
  try {
    if (running().length > MOST_AT_ONCE) {
      throw new Error(`At most ${MOST_AT_ONCE} pulls run at once. Retry when one has ended.`);
    }
    showPulls();
    notify(`Pulled ${await download(name, pull)}.`);
    pulls.delete(name);
  } catch (error) {
    pull.status = "stopped";
    pull.error = pull.controller.signal.aborted ? "" : error.message;
    if (pull.error && byId("models-page").hidden) {
      notifyOfError(new Error(`${name} was not pulled: ${pull.error}`));
    }
  }
  pull.controller = null;
  showPulls();
}

function offerRow(offer) {
  const note = dotted(offer.size && size(offer.size), `${count(offer.downloads)} downloads`);
  return h(
    "li",
    { "data-key": offer.name },
    about(offer.name, h("small", {}, note)),
    fit(offer.fits),
    button("Pull", "pull", offer.name, `Pull ${offer.name}`),
  );
}

function endSearch() {
  searching?.abort();
  show(byId("offers"), []);
}

async function search(text) {
  endSearch();
  searching = new AbortController();
  const { signal } = searching;
  show(byId("offers"), [h("li", { class: "empty" }, "Searching the hub…")]);
  try {
    const { offers } = await get(`/api/hub/search?q=${encodeURIComponent(text)}`, signal);
    show(
      byId("offers"),
      orEmpty(offers.map(offerRow), "li", "The hub has no GGUF model of that name."),
    );
  } catch (error) {
    if (!signal.aborted) {
      show(byId("offers"), [h("li", { class: "empty" }, errorText(error.message))]);
    }
  }
}

function showField() {
  const text = byId("pull-name").value;
  byId("pull-submit").textContent = text.includes("/") ? "Pull" : "Search";
  if (!text) {
    endSearch();
  }
}

on("pull-name", "input", showField);
on("pull-form", "submit", (event) => {
  event.preventDefault();
  const text = byId("pull-name").value.trim();
  if (text.includes("/")) {
    byId("pull-name").value = "";
    showField();
    startPull(text);
  } else if (text) {
    search(text);
  }
});
onAction("pull", (name) => {
  startPull(name);
  byId("pulls").scrollIntoView({ block: "nearest" });
});
onAction("stop-pull", (name) => pulls.get(name).controller.abort());
onAction("dismiss-pull", (name) => {
  pulls.delete(name);
  showPulls();
});
