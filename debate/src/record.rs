//! What is stored about a debate.
//!
//! These types are stored as JSON. A new field needs a default, and no existing field or variant may change
//! its serialized name.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tollmesh_core::time::Timestamp;

use crate::money::Micros;

/// One of the third-party APIs that this server implements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Dialect {
    Consensable,
    Dissensus,
    Council,
    DebateTalk,
    /// OpenAI's chat completions.
    Chat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Running,
    Completed,
    /// The models failed, or the server crashed while the debate was running.
    Failed,
    /// Its caller left, its key was revoked, or the server stopped.
    Aborted,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Owner {
    Anonymous,
    /// The debate was bought through a gateway. All of a gateway's buyers share its service key, so we cannot
    /// tell them apart.
    Service,
    Account(String),
}

/// A debate's summary, which is all that a list of debates needs. The much larger [`Transcript`] is a
/// separate row.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    /// A random UUID.
    pub id: String,
    pub owner: Owner,
    pub dialect: Dialect,
    pub question: String,
    pub title: String,
    /// The `mode` of a Consensable request.
    pub mode: Option<String>,
    /// The debaters, by the names that the caller saw.
    pub models: Vec<String>,
    pub is_private: bool,
    pub status: Status,
    /// What the debate was charged.
    pub cost: Micros,
    #[serde(rename = "tally")]
    pub stats: DebateStats,
    pub created_at: Timestamp,
    pub ended_at: Option<Timestamp>,
    /// Data that only the debate's dialect reads, such as what it needs to run the debate again. It never
    /// holds an API key.
    pub extra: Value,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct DebateStats {
    pub rounds: u32,
    pub consensus_reached: bool,
    pub tokens_in: u64,
    pub tokens_out: u64,
}

/// All that a debate produced.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Transcript {
    /// The events as the dialect streamed them, including the closing ones. The chunks of one text are joined.
    pub events: Vec<Value>,
    /// The final answer.
    pub synthesis: Option<String>,
    /// A one-line version of the answer, for Consensable's webhook.
    pub verdict: Option<String>,
    /// The judge's grades, in the format of DebateTalk's `accuracy` event.
    pub accuracy_scores: Vec<Value>,
    /// Each model's `prompt_tokens` and `completion_tokens`, in the format of DebateTalk's `final` event.
    pub token_usage: serde_json::Map<String, Value>,
    /// The fields that the dialect adds when the saved result is fetched.
    pub result: serde_json::Map<String, Value>,
}

/// The key of a debate's [`Record`] in the store.
pub fn record_row(id: &str) -> String {
    format!("debate/{id}")
}

/// The key of a debate's [`Transcript`] in the store.
pub fn transcript_row(id: &str) -> String {
    format!("transcript/{id}")
}

/// Returns the question's first line, shortened to fit in a list.
pub fn title_of(question: &str) -> String {
    const CHARS_MAX: usize = 100;
    let line = question.trim().lines().next().unwrap_or_default().trim_end();
    if line.chars().nth(CHARS_MAX).is_none() {
        return line.to_owned();
    }
    line.chars().take(CHARS_MAX - 1).chain(['…']).collect()
}
