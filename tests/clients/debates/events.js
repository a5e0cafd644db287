// What the four programs here share. Each takes BASE_URL QUESTION, with its key in API_KEY, runs a debate,
// reads the result back, and prints it as JSON. It fails unless the debate gave an answer.
import assert from "node:assert";

export const [base, question] = process.argv.slice(2);

export async function call(path, body, key = process.env.API_KEY) {
  const headers = { "content-type": "application/json", ...(key && { authorization: `Bearer ${key}` }) };
  const response = await fetch(base + path, { method: body ? "POST" : "GET", headers, body: JSON.stringify(body) });
  if (!response.ok) assert.fail(`${path} answered ${response.status}: ${await response.text()}`);
  return response;
}

/** Each server-sent event of a response, as its name and its data. */
export async function* events(response) {
  let unread = "";
  for await (const text of response.body.pipeThrough(new TextDecoderStream())) {
    const blocks = (unread + text).split("\n\n");
    unread = blocks.pop();
    for (const block of blocks) {
      const field = (name) => block.split("\n").find((line) => line.startsWith(`${name}: `))?.slice(name.length + 2);
      if (field("data")) yield { name: field("event"), data: field("data") };
    }
  }
}

export function report(answer, more) {
  assert.ok(typeof answer === "string" && answer.trim(), "the debate gave no answer");
  console.log(JSON.stringify({ answer, ...more }));
}
