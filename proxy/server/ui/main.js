// Shows the page that the address names, and joins it to the server.
//
// A page's module exports `showState`, which gets each state while that page is shown.
// It may export `open`, which is called before the first one, and `follow`, for a stream of its own.

import * as activity from "./activity.js";
import { call, events, keepRunning, key } from "./api.js";
import { byId, on, showOptions } from "./dom.js";
import * as logs from "./logs.js";
import * as models from "./models.js";
import * as overview from "./overview.js";
import { closeDialog, closeNotice, notifyOfError, onAction } from "./parts.js";
import * as playground from "./playground.js";

const PAGES = { overview, models, activity, logs, playground };

let page = overview;
let stopEvents = () => {};
let stopFollowing = () => {};

function showConnection(text, tone) {
  if (byId("connection").textContent !== text) {
    Object.assign(byId("connection"), { textContent: text, className: `pill ${tone}` });
  }
}

function showHeader(state) {
  byId("policy").textContent = `${state.scheduler} scheduler · ${state.swapper} swapper`;
  byId("warning").hidden = !state.warning;
  byId("warning").textContent = state.warning ?? "";
  byId("profile-choice").hidden = !state.profiles.length;
  showOptions(byId("profile"), [["", "none"], ...state.profiles.map((name) => [name, name])]);
  if (document.activeElement !== byId("profile")) {
    byId("profile").value = state.profile ?? "";
  }
}

async function readEvents(signal) {
  const query = page === overview ? `seconds=${byId("window").value}` : "no-timeline";
  const response = await call("GET", `/api/state/events?${query}`, { signal });
  showSignedIn(true);
  showConnection("live", "ready");
  page.open?.();
  for await (const [name, data] of events(response)) {
    if (name === "state") {
      showHeader(data);
      page.showState(data);
    } else {
      overview.showTimeline(data);
    }
  }
}

function showSignedIn(signedIn) {
  document.querySelector("main").hidden = !signedIn;
  document.querySelector("nav").hidden = !signedIn;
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
  stopFollowing();
}

function connect() {
  disconnect();
  // A browser has six connections for each server, so a tab that is out of sight gives its streams up.
  if (document.hidden) {
    return;
  }
  stopEvents = keepRunning(readEvents, onStreamError);
  if (page.follow) {
    stopFollowing = keepRunning(page.follow, () => {});
  }
}

function showPage() {
  const asked = location.hash.slice(1);
  const shown = Object.hasOwn(PAGES, asked) ? asked : "overview";
  for (const name of Object.keys(PAGES)) {
    byId(`${name}-page`).hidden = name !== shown;
    document.querySelector(`nav [href="#${name}"]`).ariaCurrent = name === shown ? "page" : null;
  }
  document.title = `${byId(`${shown}-page`).ariaLabel} · swapyard`;
  closeDialog();
  closeNotice();
  page = PAGES[shown];
  connect();
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  byId("theme").textContent = theme === "dark" ? "Light" : "Dark";
  byId("theme").ariaLabel = `Switch to the ${byId("theme").textContent.toLowerCase()} theme`;
}

onAction("post", (path) => call("POST", path));
window.addEventListener("hashchange", showPage);
document.addEventListener("visibilitychange", connect);
on("window", "change", connect);
on("log-source", "change", connect);
on("profile", "change", ({ target }) =>
  call("PUT", "/api/profiles/active", { body: { name: target.value || null } }).catch(
    notifyOfError,
  ),
);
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
showPage();
