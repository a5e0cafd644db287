//! Upstreams that an operator sells, route by route.

mod cluster;
mod money;
mod routes;
mod streams;

use serde_json::json;
use tollmesh_tests::*;

const SECRET: &str = "sk-the-operators-secret";
/// In millionths of a dollar.
const CENT: u64 = 10_000;

/// A gateway that sells its upstream as the target `shop`.
async fn shop() -> World {
    let (upstream, facilitator) = (Upstream::start().await, Facilitator::start().await);
    let config = selling(Config::with_facilitator(&facilitator), &upstream);
    World { gateway: Daemon::run(Program::Node, config).await, upstream, facilitator }
}

fn selling(config: Config, upstream: &Upstream) -> Config {
    let routes = json!([
        {"method": "GET", "path": "/items/:id", "price": 0.01},
        {"method": "GET", "path": "/status/:code", "price": 0.01},
        {"method": "GET", "path": "/hops/:count", "price": 0.01},
        {"method": "GET", "path": "/half", "price": 0.01},
        {"method": "POST", "path": "/live", "price": 0.01},
        {"method": "POST", "path": "/half", "price": 0.01},
        {"method": "GET", "path": "/me", "price": 0},
        {"method": "POST", "path": "/top-up", "idempotent": true, "timeout": "2s",
         "price_parameter": "usd", "price_min": 0.01, "price_max": 5},
    ]);
    config
        // A target's base URL is exempt from the guard.
        .set("upstream.allow_loopback", false)
        .set("targets.shop.base_url", upstream.url(""))
        .set("targets.shop.credential", SECRET)
        .set_tables("targets.shop.routes", routes)
}
