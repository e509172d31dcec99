// Joins the page to the server.

import { call, events, keepRunning, key, pieces } from "./api.js";
import { byId, following, searchIn, show, showOptions } from "./dom.js";
import "./playground.js";
import * as views from "./views.js";

const LOG_CHARACTERS = 100_000;
// biome-ignore lint/suspicious/noControlCharactersInRegex: A colour begins with an escape.
const TERMINAL_COLOURS = /\x1b\[[0-9;]*m/g;

let lastState = { models: [] };
let logText = "";
let timeline = null;
let finished = null;
let noticeTimer = null;
let stopEvents = () => {};
let stopLog = () => {};

function notify(error) {
  Object.assign(byId("notice"), { textContent: error.message, hidden: false });
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => {
    byId("notice").hidden = true;
  }, 8000);
}

function showConnection(text, tone) {
  if (byId("connection").textContent !== text) {
    Object.assign(byId("connection"), { textContent: text, className: `pill ${tone}` });
  }
}

function showState(state) {
  const names = state.models.map(({ id }) => [id, id]);
  byId("policy").textContent = `${state.scheduler} scheduler · ${state.swapper} swapper`;
  byId("warning").hidden = !state.warning;
  byId("warning").textContent = state.warning ?? "";
  byId("profile-choice").hidden = !state.profiles.length;
  showOptions(byId("profile"), [["", "none"], ...state.profiles.map((name) => [name, name])]);
  if (document.activeElement !== byId("profile")) {
    byId("profile").value = state.profile ?? "";
  }
  showOptions(byId("log-source"), [["proxy", "swapyard"], ["", "everything"], ...names]);
  const isFirst = !byId("chat-model").length;
  showOptions(
    byId("chat-model"),
    state.models.filter((model) => model.chats).map(({ id }) => [id, id]),
  );
  const loaded = state.models.find((model) => model.chats && model.state === "ready");
  if (isFirst && loaded) {
    byId("chat-model").value = loaded.id;
  }
  show(byId("figures"), views.figures(state, timeline));
  show(byId("devices"), views.devices(state));
  byId("devices").hidden = !state.memory.length;
  lastState = state;
  showModels();
  show(byId("queue"), views.queue(state));
  show(byId("in-flight"), views.inFlight(state));
  if (state.finished !== finished) {
    refreshActivity().catch(notify);
  }
  finished = state.finished;
}

function showModels() {
  show(byId("models"), views.models(lastState, searchIn("model-search")));
}

async function refreshActivity() {
  const isFiltered = byId("activity-search").value || byId("errors-only").checked;
  const response = await call("GET", `/api/activity?limit=${isFiltered ? 1000 : 100}`);
  const { data: entries } = await response.json();
  show(
    byId("activity"),
    views.activity(entries, searchIn("activity-search"), byId("errors-only").checked),
  );
}

function showLog() {
  const pane = byId("log");
  following(pane, () => {
    pane.textContent = logText.split("\n").filter(searchIn("log-search")).join("\n");
  });
}

async function readEvents(signal) {
  const response = await call("GET", `/api/state/events?seconds=${byId("window").value}`, {
    signal,
  });
  finished = null;
  showSignedIn(true);
  showConnection("live", "ready");
  for await (const [name, data] of events(response)) {
    if (name === "state") {
      showState(data);
    } else {
      timeline = data;
      show(byId("timeline"), views.lanes(timeline));
    }
  }
}

async function readLog(signal) {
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

function showSignedIn(signedIn) {
  document.querySelector("main").hidden = !signedIn;
  byId("sign-in").hidden = signedIn;
  byId("sign-out").hidden = !(signedIn && key.get());
}

function onStreamError(error) {
  if (error.status !== 401 && error.status !== 403) {
    return showConnection("reconnecting", "failed");
  }
  disconnect();
  showSignedIn(false);
  showConnection("signed out", "stopped");
  // No key would help where the site or the host is refused.
  const wantsKey = error.status === 401 || error.code === "not_admin";
  for (const part of byId("sign-in").children) {
    part.hidden = !wantsKey && part.id !== "sign-in-error";
  }
  byId("sign-in-error").textContent = whySignInFailed(error);
  byId("key").focus();
}

function whySignInFailed(error) {
  if (error.status === 403) {
    return error.message;
  }
  return key.get() ? "That key is not valid." : "";
}

function disconnect() {
  stopEvents();
  stopLog();
}

function connect() {
  disconnect();
  // A browser has six connections for each server, so a tab that is out of sight gives its two up.
  if (document.hidden) {
    return;
  }
  stopEvents = keepRunning(readEvents, onStreamError);
  stopLog = keepRunning(readLog, () => {});
}

async function showCapture(id) {
  byId("capture-text").textContent = views.captureText(
    await (await call("GET", `/api/activity/${id}`)).json(),
  );
  byId("capture").showModal();
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  byId("theme").textContent = theme === "dark" ? "Light" : "Dark";
  byId("theme").ariaLabel = `Switch to the ${byId("theme").textContent.toLowerCase()} theme`;
}

const on = (id, type, listener) => byId(id).addEventListener(type, listener);

document.addEventListener("click", ({ target }) => {
  const { post, capture } = target.dataset ?? {};
  if (post) {
    call("POST", post).catch(notify);
  }
  if (capture) {
    showCapture(capture).catch(notify);
  }
});
document.addEventListener("visibilitychange", connect);
on("model-search", "input", showModels);
on("log-search", "input", showLog);
for (const filter of ["activity-search", "errors-only"]) {
  on(filter, "input", () => refreshActivity().catch(notify));
}
on("window", "change", connect);
on("log-source", "change", connect);
on("profile", "change", ({ target }) =>
  call("PUT", "/api/profiles/active", { body: { name: target.value || null } }).catch(notify),
);
on("capture-close", "click", () => byId("capture").close());
on("sign-in", "submit", (event) => {
  event.preventDefault();
  key.set(byId("key").value.trim());
  byId("key").value = "";
  connect();
});
on("sign-out", "click", () => {
  key.forget();
  location.reload();
});
on("theme", "click", () => {
  localStorage.theme = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
  setTheme(localStorage.theme);
});

setTheme(
  localStorage.theme ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light"),
);
connect();
