// Asks for a debate through OpenAI's SDK, whole and then streamed, and prints what came back as JSON.
// Usage: API_KEY=… node chat.js BASE_URL QUESTION
import OpenAI from "openai";

const [baseURL, content] = process.argv.slice(2);
if (!baseURL) throw new Error("give the base URL, so that the SDK does not call OpenAI");
const client = new OpenAI({ baseURL, apiKey: process.env.API_KEY });
const request = { model: "debate", messages: [{ role: "user", content }], temperature: 0.7 };

const models = (await client.models.list()).data.map((model) => model.id);
const whole = await client.chat.completions.create(request);
const stream = client.chat.completions.stream({ ...request, stream_options: { include_usage: true } });
let reasoning = "";
for await (const chunk of stream) reasoning += chunk.choices[0]?.delta.reasoning_content ?? "";
const streamed = await stream.finalChatCompletion();
const refusal = await client.chat.completions.create({ ...request, n: 2 }).catch((error) => error);

console.log(
  JSON.stringify({
    models,
    verdicts: [whole, streamed].map((completion) => completion.choices[0].message.content),
    tokens: [whole, streamed].map((completion) => completion.usage.total_tokens),
    reasoning,
    refused: refusal instanceof OpenAI.BadRequestError && refusal.param,
  }),
);
