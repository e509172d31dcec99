// The server's data as elements.

import { h } from "./dom.js";

function duration(seconds) {
  if (seconds === null) {
    return "–";
  }
  if (seconds < 1) {
    return `${Math.round(seconds * 1000)} ms`;
  }
  if (seconds < 60) {
    return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  }
  const minutes = Math.floor(seconds / 60);
  const rest = Math.floor(seconds % 60);
  return minutes >= 60
    ? `${Math.floor(minutes / 60)} h ${minutes % 60} min`
    : `${minutes} min${rest ? ` ${rest} s` : ""}`;
}

const size = (bytes) =>
  bytes < 2 ** 30 ? `${Math.round(bytes / 2 ** 20)} MiB` : `${(bytes / 2 ** 30).toFixed(1)} GiB`;
const percent = (share) => `${(100 * share).toFixed(2)}%`;
const dotted = (...parts) => parts.flat().filter(Boolean).join(" · ");
const orEmpty = (items, tag, text) => (items.length ? items : [h(tag, { class: "empty" }, text)]);

function bar(share, tone = "") {
  return h(
    "svg",
    { class: `bar ${tone}`, "aria-hidden": true },
    h("rect", { width: percent(Math.min(share, 1)), height: "100%" }),
  );
}

function figure(label, value, note, extra) {
  return h(
    "div",
    { class: "card", "data-key": label },
    h("span", { class: "quiet" }, label),
    h("strong", {}, value),
    h("small", {}, note),
    extra,
  );
}

export function figures(state, timeline) {
  const count = (wanted) => state.models.filter((model) => model.state === wanted).length;
  const clients = [...new Set(state.in_flight.map((request) => request.client))];
  const oldest = Math.max(...state.queue.map((request) => request.age));
  const lost = timeline?.share_lost ?? 0;
  return [
    figure(
      "Loaded",
      count("ready"),
      dotted(`of ${state.models.length}`, count("sleeping") && `${count("sleeping")} asleep`),
    ),
    figure(
      "In flight",
      state.running,
      clients.slice(0, 3).join(", ") + (clients.length > 3 ? ", …" : "") || "nobody",
    ),
    figure("Waiting", state.waiting, state.waiting ? `longest ${duration(oldest)}` : "nobody"),
    figure(
      "Lost to swaps",
      `${Math.round(100 * lost)}%`,
      timeline && `loads: ${timeline.loads} in ${duration(timeline.seconds)}`,
      bar(lost, "loading"),
    ),
  ];
}

const COLOURS = 8;

export function devices({ memory, models }) {
  // A model has one colour on every device.
  const holding = models.filter((model) => Object.values(model.memory).some(Boolean));
  return memory.map(({ device, used, total }) => {
    const parts = holding
      .map((model, index) => [model.id, model.memory[device], `colour-${index % COLOURS}`])
      .filter(([, bytes]) => bytes);
    // Mapped weights are a model's, though the system does not count them as used.
    const ours = parts.reduce((sum, [, bytes]) => sum + bytes, 0);
    if (used > ours) {
      parts.push(["other programs", used - ours, "others"]);
    }
    let start = 0;
    const blocks = parts.map(([name, bytes, tone]) => {
      const place = { x: percent(start / total), width: percent(bytes / total), height: "100%" };
      start += bytes;
      return h("rect", { class: tone, ...place }, h("title", {}, `${name}, ${size(bytes)}`));
    });
    const legend = parts.map(([name, bytes, tone]) =>
      h("li", { class: tone }, `${name} ${size(bytes)}`),
    );
    return h(
      "div",
      { "data-key": device },
      h("b", {}, device.toUpperCase()),
      h("span", { class: "quiet" }, ` ${size(start)} of ${size(total)}`),
      h("svg", { class: "bar", "aria-hidden": true }, blocks),
      h("ul", { class: "legend" }, legend),
    );
  });
}

export function lanes({ lanes, seconds }) {
  // A swap's phases are listed in the title of its span, as most are too brief to draw.
  const within = (start, end, phases) =>
    phases
      .filter(([, from, to]) => (from + to) / 2 >= start && (from + to) / 2 <= end)
      .map(([phase, from, to]) => `${phase} ${duration(to - from)}`);
  const block = ([doing, start, end], phases) =>
    h(
      "rect",
      {
        class: doing,
        x: percent(1 + start / seconds),
        width: percent(Math.max((end - start) / seconds, 0.001)),
        height: "100%",
      },
      h(
        "title",
        {},
        dotted(
          `${doing}, ${duration(end - start)}`,
          doing === "loading" && within(start, end, phases),
        ),
      ),
    );
  const rows = lanes.flatMap(({ model, spans, phases }) => [
    h("span", { title: model }, model),
    h(
      "svg",
      {
        role: "img",
        "aria-label": `${model}, loads: ${spans.filter(([doing]) => doing === "loading").length}`,
      },
      spans.map((span) => block(span, phases)),
    ),
  ]);
  const ticks = [`${duration(seconds)} ago`, `${duration(seconds / 2)} ago`, "now"];
  const axis = h(
    "div",
    { class: "axis" },
    ticks.map((text) => h("span", {}, text)),
  );
  return orEmpty(rows.length ? [...rows, axis] : [], "p", "No model has run in this time.");
}

function modelDetails(model) {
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
    Object.entries(model.memory).map(
      ([device, bytes]) => bytes && `${size(bytes)} ${device.toUpperCase()}`,
    ),
    model.unloads_in !== null && `unloads in ${duration(Math.ceil(model.unloads_in))}`,
    model.state !== "ready" && model.load_time && `loads in about ${duration(model.load_time)}`,
  );
}

// Its first line says how the engine ended, and its last ones usually why.
function failure(text) {
  const [first, ...output] = text.split("\n");
  const errors = output.filter((line) => /error/i.test(line));
  return [first.replace(" Its last output:", ""), errors[0] ?? output.at(-1)].join(" ");
}

const isAtWork = (model) => model.state !== "stopped" || model.waiting > 0;

export function models({ models }, matches) {
  const found = models.filter((model) => matches(dotted(model.id, model.name, model.aliases)));
  const rows = found
    .sort((a, b) => isAtWork(b) - isAtWork(a))
    .map((model) => {
      const failed = model.failure && model.state === "stopped";
      const state = failed ? "failed" : model.state;
      const verb = model.state === "stopped" ? "Load" : "Unload";
      const path = `/api/models/${verb.toLowerCase()}/${encodeURIComponent(model.id)}${model.state === "ready" ? "?drain=true" : ""}`;
      const progress =
        model.state === "starting" &&
        model.load_time &&
        bar(model.state_for / model.load_time, "loading");
      return h(
        "li",
        { "data-key": model.id },
        h("span", { class: `pill ${state}` }, state),
        h(
          "div",
          { class: "about" },
          h("b", {}, model.id),
          h("small", {}, failed ? failure(model.failure) : modelDetails(model)),
          progress,
        ),
        model.state === "ready" &&
          h(
            "a",
            {
              href: `upstream/${encodeURIComponent(model.id)}/`,
              target: "_blank",
              rel: "noopener",
              "aria-label": `Open the page of ${model.id}'s engine`,
            },
            "Open",
          ),
        h(
          "button",
          { type: "button", "data-post": path, "aria-label": `${verb} ${model.id}` },
          verb,
        ),
      );
    });
  return orEmpty(rows, "li", models.length ? "No model matches." : "There is no local model.");
}

function request(item, badge, note) {
  return h(
    "li",
    { "data-key": item.id },
    badge,
    h(
      "div",
      { class: "about" },
      h("b", {}, item.model),
      h("small", {}, dotted(item.client, item.background && "batch", duration(item.age), note)),
    ),
    h(
      "button",
      {
        type: "button",
        "data-post": `/api/requests/${item.id}/cancel`,
        "aria-label": `Cancel request to ${item.model}`,
      },
      "Cancel",
    ),
  );
}

export function queue(state) {
  const place = (item) => h("span", { class: "pill place loading" }, item.position ?? "–");
  return orEmpty(
    state.queue.map((item) => request(item, place(item), item.reason)),
    "li",
    "Nobody is waiting.",
  );
}

export function inFlight(state) {
  return orEmpty(
    state.in_flight.map((item) => request(item, null, item.route)),
    "li",
    "Nothing is running.",
  );
}

const MOST_ROWS = 100;

export function activity(all, matches, errorsOnly) {
  const entries = all
    .filter((entry) => !errorsOnly || entry.status >= 400 || entry.error)
    .filter((e) =>
      matches(dotted(e.model, e.key, e.session, e.status, e.route, e.changes, e.error)),
    )
    .slice(0, MOST_ROWS);
  const number = (text) => h("td", { class: "number" }, text || "–");
  const rows = entries.map((entry) =>
    h(
      "tr",
      { "data-key": entry.id },
      h(
        "td",
        { class: "quiet", title: new Date(entry.time * 1000).toLocaleString() },
        new Date(entry.time * 1000).toLocaleTimeString(),
      ),
      h("td", {}, entry.model || "–"),
      h("td", {}, entry.key || "–"),
      h(
        "td",
        {},
        h("span", { class: `pill ${entry.status < 400 ? "ready" : "failed"}` }, entry.status),
      ),
      number(entry.prompt_tokens),
      number(entry.completion_tokens),
      number(entry.tokens_per_second?.toFixed(1)),
      number(duration(entry.queue_wait)),
      number(duration(entry.first_token)),
      h(
        "td",
        { class: "quiet" },
        dotted(
          entry.route,
          entry.changes,
          entry.cached_tokens && `${entry.cached_tokens} cached`,
          entry.session,
          entry.error.slice(0, 80),
        ),
        " ",
        entry.captured && h("button", { type: "button", "data-capture": entry.id }, "Bodies"),
      ),
    ),
  );
  return rows.length
    ? rows
    : [
        h(
          "tr",
          {},
          h(
            "td",
            { class: "empty", colspan: 10 },
            all.length ? "No request matches." : "No request has ended yet.",
          ),
        ),
      ];
}

export function captureText({ request, response }) {
  const text = ({ headers, body, cut_short }) =>
    `${Object.entries(headers)
      .map(([name, value]) => `${name}: ${value}\n`)
      .join("")}\n${body}${cut_short ? "\n[cut short]" : ""}`;
  return `${request.method} ${request.target}\n${text(request)}\n\n--- answer ---\n${text(response)}`;
}
