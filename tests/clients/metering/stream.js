// Streams an answer through OpenAI's or Anthropic's SDK. It prints the first token as soon as that comes, and then
// the text and the usage that it saw, or the error. Each line is JSON.
// Usage: API_KEY=… node stream.js chat|responses|messages BASE_URL MODEL finish|hang-up|ask-usage
import Anthropic from "@anthropic-ai/sdk";
import OpenAI from "openai";

const [api, baseURL, model, mode] = process.argv.slice(2);
if (!baseURL) throw new Error("give the base URL, so that the SDK does not call its provider");
const options = { baseURL, apiKey: process.env.API_KEY, maxRetries: 0 };
const messages = [{ role: "user", content: "Name three rivers of Europe." }];
const request = { model, temperature: 0, stream: true };

const apis = {
  chat: {
    open: () =>
      new OpenAI(options).chat.completions.create({
        ...request,
        messages,
        max_completion_tokens: 100_000,
        ...(mode === "ask-usage" && { stream_options: { include_usage: true } }),
      }),
    // As in most programs, a chunk with no choices is expected only if usage was asked for.
    textOf: (chunk) => (mode === "ask-usage" ? chunk.choices[0]?.delta.content : chunk.choices[0].delta.content),
  },
  responses: {
    open: () => new OpenAI(options).responses.create({ ...request, input: messages }),
    textOf: (event) => event.type === "response.output_text.delta" && event.delta,
  },
  messages: {
    open: () =>
      new Anthropic({ ...options, authToken: null }).messages.create({ ...request, messages, max_tokens: 100_000 }),
    textOf: (event) => event.delta?.text,
  },
};

let [text, usage] = ["", {}];
try {
  for await (const event of await apis[api].open()) {
    usage = { ...usage, ...(event.message ?? event.response ?? event).usage };
    const piece = apis[api].textOf(event);
    if (!piece) continue;
    if (!text) console.log(JSON.stringify(piece));
    text += piece;
    if (mode === "hang-up") break;
  }
  console.log(JSON.stringify({ text, usage }));
} catch (error) {
  if (!(error instanceof OpenAI.BadRequestError || error instanceof Anthropic.BadRequestError)) throw error;
  console.log(JSON.stringify({ status: error.status, type: error.type, message: error.message }));
}
