//! The debate of the day, about the coin that CoinGecko finds trending.

use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;
use url::Url;

use crate::providers::web::{Endpoint, fetch_json};
use crate::text::clip;

const FALLBACK: &str = "Is Bitcoin a good store of value?";
const PATIENCE: Duration = Duration::from_secs(5);
const AFTER_FAILURE: Duration = Duration::from_secs(60);
const DAY_SECONDS: u64 = 86_400;

pub struct Trending {
    url: Url,
    /// With the time until which it stands.
    topic: Mutex<(String, Instant)>,
}

impl Trending {
    pub fn new(url: Url) -> Self {
        Self { url, topic: Mutex::new((FALLBACK.into(), Instant::now())) }
    }

    /// One topic stands until midnight in UTC.
    pub async fn topic(&self) -> String {
        let mut topic = self.topic.lock().await;
        if topic.1 <= Instant::now() {
            // First, since a caller that hangs up ends the fetch.
            *topic = (FALLBACK.into(), Instant::now() + AFTER_FAILURE);
            if let Some(coin) = self.coin().await {
                let today = DAY_SECONDS - tollmesh_core::time::Timestamp::now().seconds() % DAY_SECONDS;
                let question = format!("Is {coin} a sound long-term investment, or just hype?");
                *topic = (question, Instant::now() + Duration::from_secs(today));
            }
        }
        topic.0.clone()
    }

    async fn coin(&self) -> Option<String> {
        let Endpoint { url, http } = Endpoint::new(self.url.clone()).ok()?;
        let answer = fetch_json(http.get(url), PATIENCE).await;
        let answer =
            answer.inspect_err(|fault| tracing::warn!("debates.trending_url failed: {fault}")).ok()?;
        Some(clip(answer["coins"][0]["item"]["name"].as_str()?, 80)).filter(|name| !name.is_empty())
    }
}
