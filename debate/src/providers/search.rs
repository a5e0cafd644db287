//! Web search, through Brave or Perplexity.

use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};
use tollmesh_core::money::Usd;

use super::fault::Fault;
use super::settings::{ApiKey, SearcherSettings};
use super::web::{self, Endpoint};
use crate::text::clip;

const RESULTS_MAX: usize = 5;
/// Brave refuses a longer query.
const QUERY_CHARS_MAX: usize = 400;
const QUERY_WORDS_MAX: usize = 50;
const TITLE_CHARS_MAX: usize = 120;
const SNIPPET_CHARS_MAX: usize = 300;
const URL_BYTES_MAX: usize = 2048;
const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Service {
    Brave,
    Perplexity,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Source {
    pub title: String,
    pub url: String,
    pub snippet: String,
}

pub struct Searcher {
    pub service: Service,
    pub price: Usd,
    endpoint: Endpoint,
    key: ApiKey,
}

impl Searcher {
    /// `None` if its key is not set.
    pub(super) fn new(service: Service, settings: &SearcherSettings) -> anyhow::Result<Option<Self>> {
        let (url, variable) = match service {
            Service::Brave => ("https://api.search.brave.com/res/v1/web/search", "BRAVE_API_KEY"),
            Service::Perplexity => ("https://api.perplexity.ai/search", "PERPLEXITY_API_KEY"),
        };
        let variable = settings.key_env.as_deref().unwrap_or(variable);
        let Some(key) = ApiKey::load(settings.key_file.as_ref(), Some(variable))? else { return Ok(None) };
        let endpoint = Endpoint::new(settings.url.clone().map_or_else(|| url.parse(), Ok)?)?;
        Ok(Some(Self { service, price: settings.price, endpoint, key }))
    }

    pub async fn search(&self, query: &str) -> Result<Vec<Source>, Fault> {
        let Endpoint { url, http } = &self.endpoint;
        let mut url = url.clone();
        let (request, results, snippet) = match self.service {
            Service::Brave => {
                let count = RESULTS_MAX.to_string();
                url.query_pairs_mut().extend_pairs([
                    ("q", query),
                    ("count", &count),
                    ("text_decorations", "false"),
                ]);
                (
                    http.get(url).header("x-subscription-token", self.key.header()),
                    "/web/results",
                    "description",
                )
            }
            Service::Perplexity => {
                let body = json!({"query": query, "max_results": RESULTS_MAX});
                (http.post(url).bearer_auth(self.key.reveal()).json(&body), "/results", "snippet")
            }
        };
        let answer = web::fetch_json(request, PATIENCE).await?;
        let source = |result: &Value| {
            let is_link = |url: &&str| url.starts_with("http") && url.len() <= URL_BYTES_MAX;
            Some(Source {
                url: result["url"].as_str().filter(is_link)?.to_owned(),
                title: clip(result["title"].as_str().unwrap_or_default(), TITLE_CHARS_MAX),
                snippet: clip(result[snippet].as_str().unwrap_or_default(), SNIPPET_CHARS_MAX),
            })
        };
        let results = answer.pointer(results).and_then(Value::as_array).into_iter().flatten();
        Ok(results.filter_map(source).take(RESULTS_MAX).collect())
    }
}

/// As much of a question as both services take.
pub fn query_for(question: &str) -> String {
    let words: Vec<_> = question.split_whitespace().take(QUERY_WORDS_MAX).collect();
    words.join(" ").chars().take(QUERY_CHARS_MAX).collect()
}
