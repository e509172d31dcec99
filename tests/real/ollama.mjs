// Ollama's client for JavaScript: node ollama.mjs FOLDER HOST CHAT_MODEL EMBEDDING_MODEL
import { createRequire } from "node:module";

const [folder, host, model, embedder] = process.argv.slice(2);
const { Ollama } = createRequire(`${folder}/`)("ollama");
const client = new Ollama({ host });
const request = {
  model,
  messages: [{ role: "user", content: "Count to ten." }],
  options: { temperature: 0, num_predict: 6 },
};
const names = async (list) => (await list).models.map(({ name }) => name);

const whole = (await client.chat(request)).message.content;
let streamed = "";
for await (const part of await client.chat({ ...request, stream: true }))
  streamed += part.message.content;
const { embeddings } = await client.embed({ model: embedder, input: ["a", "b"] });
await client.generate({ model, prompt: "", keep_alive: 0 });
const [listed, loaded] = [await names(client.list()), await names(client.ps())];
console.log(
  JSON.stringify({ listed, whole, streamed, sizes: embeddings.map((v) => v.length), loaded }),
);
