// Sessions whose messages are requests.
import assert from "node:assert/strict";

import { MB, buy, connect, expires, get, until, world } from "./tools.js";

const at = (path) => world.upstream + path;

export async function a_session_starts_with_its_terms_and_is_counted() {
  const counts = async () => Object.values((await get("/health")).body.websocket).join();
  for (const [parameters, limits, pricing] of [
    [{}, [300, 50], [0.0075, 0.0005, 0.0001]],
    [{ model: "time", minutes: 2.5, megabytes: 0 }, [150, 25], [0.0025, 0.001, 0]],
    [{ model: "data", megabytes: 0.5 }, [86400, 0.5], [0.001, 0, 0.00012]],
  ]) {
    const url = await buy(parameters);
    assert.equal(await counts(), "0,1");
    const client = await connect(url);
    assert.match(client.start.sessionId, /^[\da-f]{8}-[\da-f]{4}-4[\da-f]{3}-[89ab][\da-f]{3}-[\da-f]{12}$/);
    assert.deepEqual(client.start, {
      type: "session_start",
      sessionId: client.start.sessionId,
      model: parameters.model ?? "hybrid",
      served_by: world.servedBy,
      limits: { timeSeconds: limits[0], dataMB: limits[1] },
      pricing: { totalCost: pricing[0], pricePerMinute: pricing[1], pricePerMB: pricing[2] },
    });
    assert.equal(await counts(), "1,0");
    client.close(4001, "bye");
    assert.deepEqual(await client.closed, [4001, "bye"]);
    await until(async () => (await counts()) === "0,0");
  }
}

export async function requests_are_answered_in_any_order_and_never_from_the_cache() {
  const client = await connect(await buy());
  client.send(JSON.stringify({ id: "never", url: at("/slow/25000") }));
  const first = await client.ask({ id: 1, url: at("/a") });
  const second = await client.ask({ id: [2], url: at("/a") });
  assert.deepEqual([first.id, second.id, first.status], [1, [2], 200]);
  assert.notEqual(JSON.parse(first.body).call, JSON.parse(second.body).call);
  assert.equal(first.headers["content-type"], "application/json");
  assert.deepEqual([typeof first.meta.duration_ms, first.meta.served_by], ["number", world.servedBy]);

  client.send(`{"id":9007199254740993,"url":"${at("/status/404")}"}`);
  assert.match(await client.next(), /^\{"id":9007199254740993,"status":404,/);
  const bytes = { url: at("/echo"), method: "POST", body: "AP8=", body_encoding: "base64" };
  const echo = await client.ask(bytes);
  assert.deepEqual([echo.id, echo.body, echo.encoding], [null, "AP8=", "base64"]);
  const failed = await client.ask({ id: 3, url: at("/hangup") });
  assert.deepEqual([failed.id, failed.error], [3, "fetch_failed"]);
}

export async function more_requests_than_may_run_at_once_are_all_answered() {
  const client = await connect(await buy());
  const ids = [...Array(300).keys()];
  for (const id of ids) client.send(JSON.stringify({ id, url: at("/slow/20") }));
  const replies = [];
  while (replies.length < ids.length) replies.push(await client.json());
  const served = replies.filter((reply) => reply.status === 200);
  assert.deepEqual(new Set(served.map((reply) => reply.id)), new Set(ids));
}

export async function a_one_megabyte_session_gets_none_of_a_fifty_megabyte_reply() {
  const client = await connect(await buy({ megabytes: 1 }));
  const request = JSON.stringify({ id: 1, url: at(`/bytes/${50 * MB}`) });
  client.send(request);
  // What was fetched before its size was known counts, though none of it is delivered.
  const { dataMB } = await expires(client, "data_limit_reached");
  assert.ok(request.length / MB <= dataMB && dataMB <= 1, `${dataMB} MB`);
}

export async function a_bad_message_gets_invalid_request_and_the_session_lives() {
  const client = await connect(await buy());
  const deep = `{"url":"${at("/a")}","body":${"[".repeat(5000)}}`;
  for (const text of ["null", "[]", '"x"', '{"url":5}', "", "{}", "{", deep, '{"url":"ftp://127.0.0.1/"}']) {
    client.send(text);
    const { id, error, message } = await client.json();
    assert.deepEqual([id, error, typeof message], [null, "invalid_request", "string"], text);
  }
  const misspelt = await client.ask({ id: 7, url: at("/a"), mehtod: "POST" });
  assert.deepEqual([misspelt.id, misspelt.error], [7, "invalid_request"]);
  client.send(Buffer.from(`\uFEFF{"URL":" ${at("/a")} "}\r\n`));
  assert.equal(JSON.parse((await client.json()).body).call, 1);
}

export async function bad_parameters_get_400_before_any_challenge() {
  const minutes = ["-5", "0", "abc", "NaN", "1e9", ""].map((value) => `minutes=${value}`);
  const others = ["model=free", "megabytes=10241", "minute=9", "minutes=1&minutes=2", "target="];
  for (const query of [...minutes, ...others, "target=a/b", "target=ws://127.0.0.1/?a=1&b=2"]) {
    const { status, body } = await get(`/ws?${query}`);
    assert.deepEqual([status, body.code], [400, "invalid_request"], query);
  }
  assert.equal((await get(`/ws?target=${at("/a")}`)).body.code, "forbidden_target");
  const { status, body } = await get("/ws?model=time&megabytes=0");
  assert.deepEqual([status, body.accepts[0].maxAmountRequired], [402, "5000"]);
}

export async function two_upgrades_at_once_with_one_token_make_one_session() {
  const url = await buy();
  assert.equal((await get(url.replace(/.*(?=\/ws-connect)/, ""))).status, 400, "no handshake");
  assert.equal(await connect(`${url}&x-node-trust=maybe`), 400);
  const results = await Promise.all([connect(url), connect(url)]);
  assert.deepEqual(results.map((result) => result.start?.type ?? result).sort(), [401, "session_start"]);
  for (const token of [url.slice(-64), "0".repeat(64), "xyz", "", world.key.slice(3)]) {
    assert.equal(await connect(url.slice(0, -64) + token), 401, token);
  }
}

export async function a_session_ends_when_its_time_is_over() {
  const url = await buy({ model: "time", minutes: 0.02 });
  const began = performance.now();
  const client = await connect(url);
  assert.deepEqual(await expires(client, "time_limit_reached"), { durationMinutes: 0.02, dataMB: 0 });
  assert.ok(performance.now() - began >= 1200);
}

export async function a_protocol_violation_closes_that_one_session_with_its_code() {
  const bystander = await connect(await buy());
  for (const [bytes, code] of [
    ["81 02 7b7d", 1002], // not masked
    ["c1 80 00000000", 1002], // a reserved bit
    ["80 80 00000000", 1002], // continues nothing
    ["81 81 00000000 ff", 1007],
    ["82 ff 0000000002000001 00000000", 1009],
  ]) {
    const client = await connect(await buy());
    client.raw(bytes);
    assert.equal((await client.closed)[0], code, bytes);
  }
  assert.equal((await bystander.ask({ url: at("/a") })).status, 200);
}

export async function what_looks_secret_is_kept_from_an_untrusted_node() {
  const servers = async (client, more = {}) => {
    const replies = [];
    const secrets = [{ method: "POST" }, { headers: { authorization: "s" } }, { url: at("/a?key=s") }];
    for (const fields of [{}, ...secrets]) {
      replies.push(await client.ask({ url: at("/a"), ...more, ...fields }));
    }
    return replies.map((reply) => reply.meta.served_by);
  };
  const node = world.servedBy;
  const client = await connect(await buy());
  assert.deepEqual(await servers(client), [node, "local", "local", "local"]);
  assert.equal((await servers(client, { headers: { "x-node-trust": "trusted" } }))[0], "local");
  const trusting = await connect(`${await buy()}&x-node-trust=any`);
  assert.deepEqual(await servers(trusting), [node, node, node, node]);
  assert.equal((await servers(trusting, { headers: { "x-node-trust": "trusted" } }))[0], "local");
  await connect(await buy(), { headers: { "x-node-trust": "trusted" }, servedBy: "local" });
}
