// The overview's figures, memory bars and timeline.

import { h } from "./dom.js";
import { dotted, duration, percent, size } from "./format.js";
import { bar, orEmpty } from "./parts.js";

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
      timeline && `in ${duration(timeline.seconds)}, without first loads`,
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
    h("span", {}, model),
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
