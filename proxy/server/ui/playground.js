// The Playground page: a streaming chat.

import { call, events } from "./api.js";
import { byId, following, h, on, show, showOptions } from "./dom.js";
import { attached, setAttached } from "./images.js";
import { markdown } from "./markdown.js";

const pane = byId("chat");
let messages = [];
let answering = null;
let hasChosen = false;

export function showState({ models }) {
  const chatting = models.filter((model) => model.chats);
  showOptions(
    byId("chat-model"),
    chatting.map(({ id }) => [id, id]),
  );
  const loaded = chatting.find((model) => model.state === "ready");
  if (!hasChosen && loaded) {
    byId("chat-model").value = loaded.id;
  }
  hasChosen = chatting.length > 0;
}

// A field that is left empty is not sent, so the model's default holds.
function sampling() {
  const filled = [...byId("sampling").querySelectorAll("input")].filter((field) => field.value);
  return Object.fromEntries(filled.map((field) => [field.name, field.valueAsNumber]));
}

function contentOf(text, images) {
  if (!images.length) {
    return text;
  }
  const parts = images.map((url) => ({ type: "image_url", image_url: { url } }));
  return text ? [...parts, { type: "text", text }] : parts;
}

// A message that got no answer can be sent again, unless the next one has been begun.
function putBack(text, images) {
  if (!byId("message").value && !attached().length) {
    byId("message").value = text;
    setAttached(images);
  }
}

async function send(text, images) {
  const thinking = h("p", { class: "quiet" }, "…");
  const answer = h("div", { class: "answer" });
  const bubble = h("div", {}, thinking, answer);
  const system = byId("system-prompt").value.trim();
  const history = messages;
  const question = { role: "user", content: contentOf(text, images) };
  const pictures = images.map((src) => h("img", { src, alt: "An image that you sent" }));
  pane.append(h("div", { class: "user" }, pictures, h("p", {}, text)), bubble);
  pane.scrollTop = pane.scrollHeight;
  let reasoning = "";
  let content = "";
  let isDue = false;
  const draw = () =>
    following(pane, () => {
      isDue = false;
      thinking.textContent = reasoning.trim();
      show(answer, markdown(content));
    });
  try {
    const body = {
      model: byId("chat-model").value,
      messages: [...(system ? [{ role: "system", content: system }] : []), ...history, question],
      ...sampling(),
      stream: true,
      stream_options: { include_usage: true },
    };
    const response = await call("POST", "/v1/chat/completions", { body, signal: answering.signal });
    for await (const [, chunk] of events(response)) {
      if (chunk.error) {
        throw new Error(chunk.error.message);
      }
      const delta = chunk.choices?.[0]?.delta ?? {};
      reasoning += delta.reasoning_content ?? delta.reasoning ?? "";
      content += delta.content ?? "";
      // The whole answer is laid out anew each time, so not for every token.
      if (!isDue) {
        setTimeout(draw, 50 + content.length / 200);
      }
      isDue = true;
    }
  } catch (error) {
    const stopped = error.name === "AbortError";
    following(pane, () =>
      bubble.append(
        h("p", { class: stopped ? "quiet" : "bad" }, stopped ? "Stopped." : error.message),
      ),
    );
    if (!stopped && !content) {
      putBack(text, images);
    }
  }
  draw();
  if (content) {
    history.push(question, { role: "assistant", content });
  }
}

on("chat-form", "submit", async (event) => {
  event.preventDefault();
  const text = byId("message").value.trim();
  const images = attached();
  if (answering || !(text || images.length)) {
    return answering?.abort();
  }
  byId("message").value = "";
  setAttached([]);
  answering = new AbortController();
  byId("send").textContent = "Stop";
  await send(text, images);
  answering = null;
  byId("send").textContent = "Send";
});

on("message", "keydown", (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) {
    return;
  }
  event.preventDefault();
  if (!answering) {
    byId("chat-form").requestSubmit();
  }
});

on("chat-clear", "click", () => {
  answering?.abort();
  messages = [];
  pane.replaceChildren();
});

// The browser can point at a wrong value only if its field can be seen.
byId("chat-settings").addEventListener(
  "invalid",
  () => byId("chat-settings").toggleAttribute("open", true),
  { capture: true },
);
byId("chat-settings").open = matchMedia("(min-width: 1001px)").matches;
