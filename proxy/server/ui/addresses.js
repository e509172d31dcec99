// The addresses to give a client, as seen from where this page was opened.

import { get } from "./api.js";
import { byId, h, show } from "./dom.js";
import { copyable } from "./parts.js";

const EVERY_INTERFACE = ["0.0.0.0", "[::]"];

const isLoopback = (host) => /^(localhost|127\.[\d.]+|\[::1\])$/.test(host);

const address = (name, url, note) =>
  h(
    "div",
    { "data-key": name },
    h("span", { class: "quiet" }, name),
    copyable(url, name),
    h("small", {}, note),
  );

// It has a listener of its own, which lies under no prefix and may not be open to the network.
function ollamaAddress(listener) {
  const url = new URL(listener);
  if (EVERY_INTERFACE.includes(url.hostname)) {
    url.hostname = location.hostname;
  }
  const isOutOfReach = isLoopback(url.hostname) && !isLoopback(location.hostname);
  const note = isOutOfReach && "It listens only on the server's own machine.";
  return address("Ollama host", url.origin, note);
}

export async function showAddresses() {
  const root = new URL(".", location.href);
  const base = root.origin + root.pathname.slice(0, -1);
  const own = () => [address("OpenAI base URL", `${base}/v1`), address("Anthropic base URL", base)];
  show(byId("addresses"), own());
  const { ollama } = await get("/api/catalog");
  if (ollama) {
    show(byId("addresses"), [...own(), ollamaAddress(ollama)]);
  }
}
