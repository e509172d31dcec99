// A small streaming chat.

import { call, events } from "./api.js";
import { byId, following, h } from "./dom.js";

const pane = byId("chat");
let messages = [];
let answering = null;

async function send(text) {
  const [thinking, answer] = [h("span", { class: "quiet" }, "…"), h("span")];
  const bubble = h("p", {}, thinking, answer);
  const history = messages;
  const question = { role: "user", content: text };
  pane.append(h("p", { class: "user" }, text), bubble);
  pane.scrollTop = pane.scrollHeight;
  let reasoning = "";
  try {
    const body = {
      model: byId("chat-model").value,
      messages: [...history, question],
      stream: true,
      stream_options: { include_usage: true },
    };
    const response = await call("POST", "/v1/chat/completions", { body, signal: answering.signal });
    for await (const [, chunk] of events(response)) {
      if (chunk.error) throw new Error(chunk.error.message);
      const delta = chunk.choices?.[0]?.delta ?? {};
      reasoning += delta.reasoning_content ?? delta.reasoning ?? "";
      following(pane, () => {
        thinking.textContent = reasoning.trim();
        answer.append(delta.content ?? "");
      });
    }
  } catch (error) {
    const stopped = error.name === "AbortError";
    following(pane, () =>
      bubble.append(
        h("span", { class: stopped ? "quiet" : "bad" }, stopped ? "Stopped." : error.message),
      ),
    );
  }
  if (answer.textContent)
    history.push(question, { role: "assistant", content: answer.textContent });
}

byId("chat-form").addEventListener("submit", async (event) => {
  event.preventDefault();
  const text = byId("message").value.trim();
  if (answering || !text) return answering?.abort();
  byId("message").value = "";
  answering = new AbortController();
  byId("send").textContent = "Stop";
  await send(text);
  answering = null;
  byId("send").textContent = "Send";
});

byId("chat-clear").addEventListener("click", () => {
  answering?.abort();
  messages = [];
  pane.replaceChildren();
});
