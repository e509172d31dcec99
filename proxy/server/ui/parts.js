// Elements that several pages use.

import { byId, h, on } from "./dom.js";
import { percent } from "./format.js";

const FIT_TONES = { yes: "ready", no: "failed" };
const NOTICE_MILLISECONDS = 6000;

const listeners = new Map();
let noticeTimer = null;

export const orEmpty = (items, tag, text) =>
  items.length ? items : [h(tag, { class: "empty" }, text)];

export const wideRow = (attributes, ...children) =>
  h("tr", attributes, h("td", { colspan: 10 }, ...children));

export const orEmptyRow = (rows, text) =>
  rows.length ? rows : [wideRow({ class: "empty" }, text)];

// A narrow window has no head on its tables, so it shows the label beside the value.
export const numberCell = (label, text) =>
  h("td", { class: text === "–" ? "number wide-only" : "number", "data-label": label }, text);

export const pill = (tone, text) => h("span", { class: `pill ${tone}` }, text);

export const about = (name, ...rest) => h("div", { class: "about" }, h("b", {}, name), ...rest);

// A click on it goes to the listener that `onAction` has for `action`, with `value`.
export const button = (text, action, value, label = text) =>
  h(
    "button",
    { type: "button", "data-action": action, "data-value": value, "aria-label": label },
    text,
  );

export const onAction = (action, listener) => listeners.set(action, listener);

document.addEventListener("click", async ({ target }) => {
  const { action, value } = target.dataset ?? {};
  try {
    await listeners.get(action)?.(value, target);
  } catch (error) {
    notifyOfError(error);
  }
});

export function fit(fits) {
  const text = { yes: "fits", no: "does not fit" }[fits] ?? fits;
  return fits && pill(FIT_TONES[fits] ?? "loading", text);
}

export function bar(share, tone = "") {
  return h(
    "svg",
    { class: `bar ${tone}`, "aria-hidden": true },
    h("rect", { width: percent(Math.min(share, 1)), height: "100%" }),
  );
}

// An error's first line says how an engine ended, and one of the others usually why.
export function errorText(text) {
  const [first, ...output] = text.trim().split("\n");
  if (!output.length) {
    return h("p", { class: "error" }, first);
  }
  const cause = output.find((line) => /error/i.test(line)) ?? output.at(-1);
  const summary = `${first.replace(" Its last output:", "")} ${cause}`;
  return h("details", { class: "error" }, h("summary", {}, summary), h("pre", {}, text));
}

export const copyable = (text, name) =>
  h(
    "div",
    { class: "copyable" },
    h("code", {}, text),
    button("Copy", "copy", text, `Copy ${name}`),
  );

onAction("copy", async (text, target) => {
  // Browsers give the clipboard's API only to HTTPS and to localhost.
  if (navigator.clipboard) {
    await navigator.clipboard.writeText(text);
  } else {
    getSelection().selectAllChildren(target.previousElementSibling);
    if (!document.execCommand("copy")) {
      throw new Error(
        "This browser does not let the page copy. The text is selected, so copy it yourself.",
      );
    }
  }
  target.textContent = "Copied";
  setTimeout(() => target.replaceChildren("Copy"), 1500);
});

export function openDialog(title, ...children) {
  byId("dialog-title").textContent = title;
  byId("dialog-body").replaceChildren(...children.filter(Boolean));
  byId("dialog").showModal();
}

export const closeDialog = () => byId("dialog").close();

function showNotice(text, tone) {
  clearTimeout(noticeTimer);
  byId("notice-text").textContent = text;
  Object.assign(byId("notice"), { className: `notice ${tone}`, hidden: false });
}

export function closeNotice() {
  byId("notice").hidden = true;
}

export function notify(text) {
  showNotice(text, "ready");
  noticeTimer = setTimeout(closeNotice, NOTICE_MILLISECONDS);
}

// It stays until it is closed, since an error may take long to read.
export const notifyOfError = (error) => showNotice(error.message, "failed");

on("dialog-close", "click", closeDialog);
on("notice-close", "click", closeNotice);
