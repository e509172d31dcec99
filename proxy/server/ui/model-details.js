// What the dialog says of one model.

import { h } from "./dom.js";
import { count, dotted, memoryOn, size } from "./format.js";
import { button, copyable, fit } from "./parts.js";

const files = (model) =>
  model.files.map((file) => h("p", {}, h("code", {}, file.path), h("small", {}, size(file.size))));

const settings = (model) =>
  Object.entries(model.settings).map(([key, value]) =>
    h("p", {}, h("code", {}, `${key}: ${JSON.stringify(value)}`)),
  );

function dangerButton(text, action, name) {
  const element = button(text, action, name);
  element.className = "danger";
  return element;
}

export function details(model) {
  const trained = model.trained_context && `trained for ${count(model.trained_context)}`;
  const facts = {
    "Also named": model.aliases.join(", "),
    From: model.from,
    Weights: dotted(model.architecture, model.quantisation, model.size && size(model.size)),
    Abilities: model.abilities.join(", "),
    Context: dotted(model.context && `${count(model.context)} tokens`, trained),
    Memory: dotted(
      memoryOn(model.memory),
      model.fits !== "no" && model.runs_on && `runs on ${model.runs_on}`,
    ),
    Fit: [fit(model.fits), model.lacks && h("p", {}, model.lacks)],
    Note: model.caveat,
    Files: files(model),
    Settings: settings(model).length ? settings(model) : "All are the defaults.",
    Command: model.command && copyable(model.command, "the command"),
  };
  const rows = Object.entries(facts)
    .filter(([, value]) => [value].flat().some(Boolean))
    .flatMap(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]);
  const removal = model.removable
    ? dangerButton("Delete…", "ask-to-delete", model.name)
    : h("p", { class: "quiet" }, `It cannot be deleted here: ${model.why_not_removable}`);
  return [h("dl", {}, rows), removal];
}

export function confirmation(model) {
  const outcome = `This frees ${size(model.frees)}, and cannot be undone.`;
  const care = "Its running requests end first, and a file that another model shares is kept.";
  return [
    h("p", {}, `${outcome} ${care}`),
    ...model.deletes.map((path) => h("p", {}, h("code", {}, path))),
    dangerButton("Delete", "delete", model.name),
  ];
}
