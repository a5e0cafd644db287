//! Web search, through Brave or Perplexity.

use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};
use tollmesh_core::money::Usd;

use super::client::{self, ServiceClient};
use super::error::ProviderError;
use super::settings::{ProviderKey, SearcherSettings};
use crate::text::clip;

const RESULTS_MAX: usize = 5;
/// Brave refuses a query with more characters or more words than these.
const QUERY_CHARS_MAX: usize = 400;
const QUERY_WORDS_MAX: usize = 50;
const TITLE_CHARS_MAX: usize = 120;
const SNIPPET_CHARS_MAX: usize = 300;
const URL_BYTES_MAX: usize = 2048;
const TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum SearchService {
    Brave,
    Perplexity,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct SearchResult {
    pub title: String,
    pub url: String,
    pub snippet: String,
}

/// The client of one search service.
pub struct Searcher {
    pub service: SearchService,
    pub price: Usd,
    client: ServiceClient,
    key: ProviderKey,
}

impl Searcher {
    /// Returns `None` if the service's key is not set.
    pub(super) fn new(service: SearchService, settings: &SearcherSettings) -> anyhow::Result<Option<Self>> {
        let (url, variable) = match service {
            SearchService::Brave => ("https://api.search.brave.com/res/v1/web/search", "BRAVE_API_KEY"),
            SearchService::Perplexity => ("https://api.perplexity.ai/search", "PERPLEXITY_API_KEY"),
        };
        let variable = settings.key_env.as_deref().unwrap_or(variable);
        let Some(key) = ProviderKey::load(settings.key_file.as_ref(), Some(variable))? else {
            return Ok(None);
        };
        let client = ServiceClient::new(settings.url.clone().map_or_else(|| url.parse(), Ok)?)?;
        Ok(Some(Self { service, price: settings.price, client, key }))
    }

    pub async fn search(&self, query: &str) -> Result<Vec<SearchResult>, ProviderError> {
        let ServiceClient { url, http } = &self.client;
        let mut url = url.clone();
        let (request, results, snippet) = match self.service {
            SearchService::Brave => {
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
            SearchService::Perplexity => {
                let body = json!({"query": query, "max_results": RESULTS_MAX});
                (http.post(url).bearer_auth(self.key.reveal()).json(&body), "/results", "snippet")
            }
        };
        let answer = client::fetch_json(request, TIMEOUT).await.inspect_err(|error| {
            let table = format!("search.{:?}", self.service).to_lowercase();
            tracing::warn!(check = table, "a search failed: {error}");
        })?;
        let source = |result: &Value| {
            let is_link = |url: &&str| url.starts_with("http") && url.len() <= URL_BYTES_MAX;
            Some(SearchResult {
                url: result["url"].as_str().filter(is_link)?.to_owned(),
                title: clip(result["title"].as_str().unwrap_or_default(), TITLE_CHARS_MAX),
                snippet: clip(result[snippet].as_str().unwrap_or_default(), SNIPPET_CHARS_MAX),
            })
        };
        let results = answer.pointer(results).and_then(Value::as_array).into_iter().flatten();
        Ok(results.filter_map(source).take(RESULTS_MAX).collect())
    }
}

/// Shortens a question to a query that both services accept.
pub fn query_for(question: &str) -> String {
    let words: Vec<_> = question.split_whitespace().take(QUERY_WORDS_MAX).collect();
    words.join(" ").chars().take(QUERY_CHARS_MAX).collect()
}
