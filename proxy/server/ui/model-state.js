// What a model is doing, as the overview and the list of models both show it.

import { h } from "./dom.js";
import { dotted, duration, memoryOn } from "./format.js";
import { bar, button, errorText, pill } from "./parts.js";

export const hasFailed = (model) => Boolean(model.failure) && model.state === "stopped";
export const stateOf = (model) => (hasFailed(model) ? "failed" : model.state);
export const statePill = (model) => pill(stateOf(model), stateOf(model));

function summary(model) {
  const ready = model.engines.filter((engine) => engine.ready).length;
  return dotted(
    model.name,
    model.in_flight && `${model.in_flight} running`,
    model.waiting && `${model.waiting} waiting`,
    model.engines.length > 1 && `${ready} of ${model.engines.length} instances`,
    model.engines.map((engine) => engine.node && `on ${engine.node}`),
    model.engines.map(
      (engine) => engine.gpus.length && `on ${engine.gpus.join("+").toUpperCase()}`,
    ),
    model.runs_on,
    model.warning,
    memoryOn(model.memory),
    model.unloads_in !== null && `unloads in ${duration(Math.ceil(model.unloads_in))}`,
    model.state !== "ready" && model.load_time && `loads in about ${duration(model.load_time)}`,
  );
}

export function stateNotes(model, ...more) {
  if (hasFailed(model)) {
    return [errorText(model.failure)];
  }
  const isLoading = model.state === "starting" && model.load_time > 0;
  return [
    h("small", {}, dotted(summary(model), more)),
    isLoading && bar(model.state_for / model.load_time, "loading"),
  ];
}

export function loadButton({ id, state }) {
  const verb = state === "stopped" ? "Load" : "Unload";
  const query = state === "ready" ? "?drain=true" : "";
  const path = `/api/models/${verb.toLowerCase()}/${encodeURIComponent(id)}${query}`;
  return button(verb, "post", path, `${verb} ${id}`);
}
