// Prints the text of a streamed chat answer, as an app on Node's own fetch reads it.
const [url, model] = process.argv.slice(2);
const messages = [{ role: "user", content: "Count from one to twenty." }];
const body = JSON.stringify({ model, messages, stream: true, max_tokens: 8, temperature: 0 });
const response = await fetch(url, { method: "POST", body });
const events = (await response.text()).match(/^data: .*/gm).map((line) => line.slice(6));
if (events.pop() !== "[DONE]") throw new Error("the answer was cut");
process.stdout.write(events.map((e) => JSON.parse(e).choices[0].delta.content ?? "").join(""));
