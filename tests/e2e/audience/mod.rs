//! Who gets a reply, when a reply goes stale, and what a call may take from a balance. Each promise is tested
//! on every way in: `/proxy`, a stream and a target, of a directly called node and of a cluster.

mod private_reads;
mod reuse;
mod spending_limit;
mod stale;
mod writes;

use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::future::join_all;
use http::Method;
use serde_json::{Value, json};
use tollmesh_tests::*;

const REPLICAS: usize = 13;

#[derive(Clone, Copy, Debug)]
enum Way {
    Proxy,
    Stream,
    Target,
}

const WAYS: [Way; 3] = [Way::Proxy, Way::Stream, Way::Target];

/// One node, or several coordinators on one database, which are called in turn.
struct Network {
    gateways: Vec<Daemon>,
    /// Reached through `/proxy`.
    open: Upstream,
    /// Sold as the target `shop`.
    sold: Upstream,
    facilitator: Facilitator,
    _database: Option<Postgres>,
    turn: AtomicUsize,
}

impl Network {
    /// `change` may set more keys of the target.
    async fn start(is_cluster: bool, change: impl Fn(Config) -> Config) -> Self {
        let (open, sold, facilitator) =
            (Upstream::start().await, Upstream::start().await, Facilitator::start().await);
        let route = |method| json!({"method": method, "path": "/:name", "price": 0.001});
        let free = |method| json!({"method": method, "path": "/free/:name", "price": 0});
        let routes =
            [&["GET", "POST", "PUT", "PATCH", "DELETE"].map(route)[..], &["GET", "POST"].map(free)].concat();
        let config = Config::with_facilitator(&facilitator).set("targets.shop.base_url", sold.url(""));
        let config = change(config.set_tables("targets.shop.routes", routes));
        let database = if is_cluster { Some(Postgres::start().await) } else { None };
        let mut gateways: Vec<Daemon> = match &database {
            None => vec![Daemon::new(Program::Node, config)],
            Some(database) => {
                let new = |_| {
                    Daemon::new(Program::Coordinator, &config)
                        .with_arguments(&["--database-url", &database.url()])
                };
                (0..2).map(new).collect()
            }
        };
        join_all(gateways.iter_mut().map(Daemon::start)).await;
        Self { gateways, open, sold, facilitator, _database: database, turn: AtomicUsize::new(0) }
    }

    async fn node() -> Self {
        Self::start(false, |config| config).await
    }

    async fn node_and_cluster() -> [Self; 2] {
        tokio::join!(Self::node(), Self::start(true, |config| config)).into()
    }

    fn gateway(&self) -> &Daemon {
        &self.gateways[self.turn.fetch_add(1, Ordering::Relaxed) % self.gateways.len()]
    }

    fn upstream(&self, way: Way) -> &Upstream {
        if matches!(way, Way::Target) { &self.sold } else { &self.open }
    }

    /// An unpaid call for `path`, to the next gateway.
    fn call(&self, way: Way, method: &str, path: &str, body: &str) -> Call {
        let gateway = self.gateway();
        let proxied =
            || gateway.proxy(json!({"target_url": self.open.url(path), "method": method, "body": body}));
        match way {
            Way::Proxy => proxied(),
            Way::Stream => proxied().header("x-stream", "true"),
            Way::Target => gateway
                .post(&format!("/t/shop{path}"), body.to_owned())
                .method(method.parse::<Method>().unwrap()),
        }
    }

    /// Every route of these tests has the same price.
    async fn payment(&self, payer: &Payer) -> Payment {
        payer.sign(&self.gateways[0].challenge().await)
    }

    async fn balance(&self) -> String {
        let bought = self.gateway().post("/balance?usd=1", "").buy().await.assert_status(200).json();
        format!("Bearer {}", bought["key"].as_str().unwrap())
    }

    fn charges_of(&self, payer: &Payer) -> u64 {
        self.facilitator.paid_by(&payer.address()) / PRICE
    }

    /// Waits until `count` calls have arrived since `before` was read from [`Self::calls_received`].
    async fn until_received(&self, before: u64, count: usize) {
        eventually("the calls arrive", async || self.calls_received().await >= before + count as u64).await;
    }

    async fn calls_received(&self) -> u64 {
        let stats = join_all(self.gateways.iter().map(|gateway| gateway.stats())).await;
        stats.iter().map(|stats| stats["total_requests"].as_u64().unwrap()).sum()
    }
}

/// The upstream's own status and JSON.
#[track_caller]
fn answer(way: Way, reply: &Reply) -> (u64, Value) {
    match way {
        Way::Proxy => (reply.assert_status(200).json()["status"].as_u64().unwrap(), reply.data()),
        Way::Stream | Way::Target => (reply.status.into(), reply.json()),
    }
}

#[track_caller]
fn data(way: Way, reply: &Reply) -> Value {
    let (status, data) = answer(way, reply);
    assert_eq!(status, 200, "{way:?}: {reply:?}");
    data
}

/// Has `path` answer each call with a new token, under `header`.
fn answer_tokens(upstream: &Upstream, path: &str, header: (&'static str, &'static str)) {
    upstream.route(path, move |_| {
        let token = json!({"token": hex::encode(rand::random::<[u8; 8]>())});
        response(200, &[("content-type", "application/json"), header], token.to_string())
    });
}
