// The Overview page: what the server is doing now.

import { showAddresses } from "./addresses.js";
import { devices, figures, lanes } from "./charts.js";
import { byId, h, show } from "./dom.js";
import { dotted, duration } from "./format.js";
import { hasFailed, loadButton, stateNotes, statePill } from "./model-state.js";
import { about, button, notifyOfError, orEmpty, pill } from "./parts.js";

let timeline = null;

export function open() {
  showAddresses().catch(notifyOfError);
}

export function showState(state) {
  const atWork = state.models.filter((model) => model.state !== "stopped" || model.waiting);
  const failed = state.models.filter((model) => hasFailed(model) && !model.waiting);
  const models = [...atWork, ...failed].map(modelRow);
  const waiting = state.queue.map((item) =>
    requestRow(item, pill("place loading", item.position ?? "–"), item.reason),
  );
  const running = state.in_flight.map((item) => requestRow(item, null, item.route));
  show(byId("figures"), figures(state, timeline));
  show(byId("devices"), devices(state));
  byId("devices").hidden = !state.memory.length;
  show(
    byId("loaded"),
    orEmpty(models, "li", "No model is loaded. A request loads the one that it names."),
  );
  show(byId("queue"), orEmpty(waiting, "li", "Nobody is waiting."));
  show(byId("in-flight"), orEmpty(running, "li", "Nothing is running."));
}

export function showTimeline(latest) {
  timeline = latest;
  show(byId("timeline"), lanes(timeline));
}

function modelRow(model) {
  const link = {
    href: `upstream/${encodeURIComponent(model.id)}/`,
    target: "_blank",
    rel: "noopener",
    "aria-label": `Open the page of ${model.id}'s engine`,
  };
  return h(
    "li",
    { "data-key": model.id },
    statePill(model),
    about(model.id, stateNotes(model)),
    model.state === "ready" && h("a", link, "Open"),
    loadButton(model),
  );
}

function requestRow(item, badge, note) {
  const details = dotted(item.client, item.background && "batch", duration(item.age), note);
  return h(
    "li",
    { "data-key": item.id },
    badge,
    about(item.model, h("small", {}, details)),
    button("Cancel", "post", `/api/requests/${item.id}/cancel`, `Cancel request to ${item.model}`),
  );
}
