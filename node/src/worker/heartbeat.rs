//! Telling the coordinator that the node is alive, how busy it is, and where its earnings go.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio::time::timeout;

use super::Worker;

const INTERVAL: Duration = Duration::from_secs(300);
const AFTER_FAILURE: Duration = Duration::from_secs(5);
/// A member is welcomed as soon as it is linked. Only one that is not sends its first heartbeat unasked.
const FIRST: Duration = Duration::from_secs(3);

impl Worker {
    /// To the first coordinator that takes it.
    async fn beat(&self, body: &Value) -> anyhow::Result<Option<Value>> {
        let (known, mut first_error) = (self.known.lock().clone(), None);
        for remote in known {
            match remote.signed(&self.membership, "heartbeat", body).await {
                Ok(answer) => return Ok(answer),
                Err(error) => _ = first_error.get_or_insert(error),
            }
        }
        Err(first_error.expect("the configured coordinator is known"))
    }

    pub(super) async fn keep_beating(self: Arc<Self>) {
        let (id, rewards) = (self.membership.key.public().node_id(), &self.membership.rewards);
        let (mut pause, mut last_news) = (FIRST, String::new());
        loop {
            let _ = timeout(pause, self.welcomed.notified()).await;
            let (rps, p95_ms) = self.meter.lock().take(Instant::now());
            let body = json!({
                "rps": rps,
                "p95_ms": p95_ms,
                "version": env!("CARGO_PKG_VERSION"),
                "evm_address": rewards.written()[0], "solana_address": rewards.written()[1],
                "icp_address": rewards.icp,
            });
            let news;
            (pause, news) = match Box::pin(self.beat(&body)).await {
                Ok(Some(answer)) => {
                    let next = answer["next_heartbeat_in"].as_u64().filter(|seconds| *seconds > 0);
                    (next.map_or(INTERVAL, Duration::from_secs).min(INTERVAL), "is active".to_owned())
                }
                Ok(None) => (INTERVAL, "is not registered; `tollmesh-node join` does that".to_owned()),
                Err(error) => (AFTER_FAILURE, format!("could not send its heartbeat: {error:#}")),
            };
            if news != last_news {
                tracing::info!("node {id} {news}");
                last_news = news;
            }
        }
    }
}
