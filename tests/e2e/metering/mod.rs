//! Routes that are charged by what a call used.

mod config;
mod models;
mod plain;
mod sdks;

use serde_json::{Value, json};
use tollmesh_tests::*;

/// The price of every route here, in millionths of a dollar like all sums below.
const CEILING: u64 = 10_000;
/// Each way in which a reply is read: relayed, and fed to the callers who share it.
const REUSE_MODES: [&str; 3] = ["none", "payer", "all"];

/// The target `api`, whose every POST has this `meter`.
fn metered(config: Config, url: &str, meter: &str) -> Config {
    let config = config
        .set("targets.api.base_url", url)
        .set("targets.api.method", "POST")
        .set("targets.api.path", "/*")
        .set("targets.api.price", 0.01)
        .set("targets.api.meter", meter);
    match meter {
        "bytes" => config.set("targets.api.price_per_mb", 0.001),
        "header" => config,
        _ => config.set_tables(
            "targets.api.models",
            json!({"small-1.5": {"input_price": 1, "output_price": 4, "cached_price": 0.5}}),
        ),
    }
}

async fn selling(meter: &str, reuse: &str) -> World {
    selling_with(meter, |config| config.set("targets.api.reuse", reuse)).await
}

/// A gateway that sells its upstream's `/v1` at `/t/api`.
async fn selling_with(meter: &str, change: impl FnOnce(Config) -> Config) -> World {
    let (upstream, facilitator) = (Upstream::start().await, Facilitator::start().await);
    let config = change(metered(Config::with_facilitator(&facilitator), &upstream.url("/v1"), meter));
    World { gateway: Daemon::run(Program::Node, config).await, upstream, facilitator }
}

/// A balance of $1.
struct Balance {
    gateway: Client,
    bearer: String,
}

impl Balance {
    async fn buy(gateway: &Client) -> Self {
        Self { gateway: gateway.clone(), bearer: gateway.bearer("1").await }
    }

    fn paying(&self, call: Call) -> Call {
        call.header("authorization", &self.bearer)
    }

    async fn spent(&self) -> u64 {
        1_000_000 - micros_of(&self.paying(self.gateway.get("/balance")).await.json()["balance_usd"])
    }

    /// For a call whose caller did not stay to its end.
    async fn spent_once_idle(&self) -> u64 {
        eventually("the run ends", async || self.gateway.stats().await["pending_requests"] == 0).await;
        self.spent().await
    }
}

/// As server-sent events, for a [`Tap`].
fn events(all: &[Value]) -> &'static str {
    let event = |data: &Value| match data["type"].as_str() {
        Some(name) => format!("event: {name}\ndata: {data}\n\n"),
        None => format!("data: {data}\n\n"),
    };
    all.iter().map(event).collect::<String>().leak()
}

fn stream_at(world: &World, path: &str) -> Tap {
    world.upstream.tap_with(path, &[("content-type", "text/event-stream")])
}

fn chat_chunk(text: &str) -> Value {
    json!({"id": "c", "object": "chat.completion.chunk", "choices": [{"index": 0, "delta": {"content": text}}]})
}

/// It costs [`CHAT_COST`].
fn chat_usage() -> Value {
    json!({
        "prompt_tokens": 100, "completion_tokens": 50, "total_tokens": 150,
        "prompt_tokens_details": {"cached_tokens": 40}, "completion_tokens_details": {"reasoning_tokens": 30},
    })
}

const CHAT_COST: u64 = 60 + 20 + 200;
const DONE: &str = "data: [DONE]\n\n";

fn sent_body(world: &World) -> Value {
    serde_json::from_slice(&world.upstream.last().body).unwrap()
}
