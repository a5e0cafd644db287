//! What is stored of a debate. Rows are JSON: a new field needs a default, and nothing else may change.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tollmesh_core::time::Timestamp;

use crate::dollars::Micros;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Dialect {
    Consensable,
    Dissensus,
    Council,
    DebateTalk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Running,
    Completed,
    /// Also one that a crash cut short.
    Failed,
    /// Its caller left, its key was revoked, or the server stopped.
    Aborted,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Owner {
    Anonymous,
    /// Bought through a gateway, whose buyers all share one key.
    Service,
    Account(String),
}

/// The part that lists show. Its [`Transcript`] is a row of its own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    /// A random UUID.
    pub id: String,
    pub owner: Owner,
    pub dialect: Dialect,
    pub question: String,
    pub title: String,
    /// Consensable's mode.
    pub mode: Option<String>,
    /// The debaters, as the caller saw them named.
    pub models: Vec<String>,
    pub is_private: bool,
    pub status: Status,
    /// What it was charged at: zero unless it completed.
    pub cost: Micros,
    pub tally: Tally,
    pub created_at: Timestamp,
    pub ended_at: Option<Timestamp>,
    /// Its dialect's own, such as what a rerun needs. Never a key.
    pub extra: Value,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Tally {
    pub rounds: u32,
    pub consensus_reached: bool,
    pub tokens_in: u64,
    pub tokens_out: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Transcript {
    /// As its dialect streams them, closing events included.
    pub events: Vec<Value>,
    /// The final answer.
    pub synthesis: Option<String>,
    /// The answer in a line, for Consensable's webhook.
    pub verdict: Option<String>,
    /// As in DebateTalk's `accuracy` event.
    pub accuracy_scores: Vec<Value>,
    /// As in DebateTalk's `final` event: by model, `prompt_tokens` and `completion_tokens`.
    pub token_usage: serde_json::Map<String, Value>,
    /// The dialect's own fields of a saved result.
    pub result: serde_json::Map<String, Value>,
}

/// A random UUID.
pub fn new_id() -> String {
    uuid::Builder::from_random_bytes(rand::random()).into_uuid().to_string()
}

/// The question's first line, cut to fit a list.
pub fn title_of(question: &str) -> String {
    const CHARS_MAX: usize = 100;
    let line = question.trim().lines().next().unwrap_or_default().trim_end();
    if line.chars().nth(CHARS_MAX).is_none() {
        return line.to_owned();
    }
    line.chars().take(CHARS_MAX - 1).chain(['…']).collect()
}
