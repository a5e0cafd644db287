//! The debate of the day, whose topic is the coin that is trending on CoinGecko.

use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;
use url::Url;

use crate::providers::client::{ServiceClient, fetch_json};
use crate::text::clip;

const FALLBACK: &str = "Is Bitcoin a good store of value?";
const TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_DELAY: Duration = Duration::from_secs(60);
const DAY_SECONDS: u64 = 86_400;

pub struct Trending {
    url: Url,
    /// The current topic, and when it expires.
    topic: Mutex<(String, Instant)>,
}

impl Trending {
    pub fn new(url: Url) -> Self {
        Self { url, topic: Mutex::new((FALLBACK.into(), Instant::now())) }
    }

    /// Returns today's topic, which stays the same until midnight in UTC.
    pub async fn topic(&self) -> String {
        let mut topic = self.topic.lock().await;
        if topic.1 <= Instant::now() {
            // Set before the fetch, so that the retry delay also applies if a caller cancels the fetch by
            // hanging up.
            *topic = (FALLBACK.into(), Instant::now() + RETRY_DELAY);
            if let Some(coin) = self.coin().await {
                let today = DAY_SECONDS - tollmesh_core::time::Timestamp::now().seconds() % DAY_SECONDS;
                let question = format!("Is {coin} a sound long-term investment, or just hype?");
                *topic = (question, Instant::now() + Duration::from_secs(today));
            }
        }
        topic.0.clone()
    }

    async fn coin(&self) -> Option<String> {
        let ServiceClient { url, http } = ServiceClient::new(self.url.clone()).ok()?;
        let answer = fetch_json(http.get(url), TIMEOUT).await;
        let answer =
            answer.inspect_err(|error| tracing::warn!("debates.trending_url failed: {error}")).ok()?;
        Some(clip(answer["coins"][0]["item"]["name"].as_str()?, 80)).filter(|name| !name.is_empty())
    }
}
