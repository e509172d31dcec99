// A small streaming chat.

import { call, events } from "./api.js";
import { byId, following, h, show } from "./dom.js";
import { markdown } from "./markdown.js";

const pane = byId("chat");
let messages = [];
let answering = null;

async function send(text) {
  const thinking = h("p", { class: "quiet" }, "…");
  const answer = h("div", { class: "answer" });
  const bubble = h("div", {}, thinking, answer);
  const system = byId("system-prompt").value.trim();
  const history = messages;
  const question = { role: "user", content: text };
  pane.append(h("div", { class: "user" }, text), bubble);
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
  }
  draw();
  if (content) {
    history.push(question, { role: "assistant", content });
  }
}

byId("chat-form").addEventListener("submit", async (event) => {
  event.preventDefault();
  const text = byId("message").value.trim();
  if (answering || !text) {
    return answering?.abort();
  }
  byId("message").value = "";
  answering = new AbortController();
  byId("send").textContent = "Stop";
  await send(text);
  answering = null;
  byId("send").textContent = "Send";
});

byId("message").addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) {
    return;
  }
  event.preventDefault();
  if (!answering) {
    byId("chat-form").requestSubmit();
  }
});

byId("chat-clear").addEventListener("click", () => {
  answering?.abort();
  messages = [];
  pane.replaceChildren();
});
