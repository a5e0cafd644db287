//! Reads the token usage that a provider reports in a reply or a stream, and estimates it where there is none.
//!
//! This module does no I/O and knows nothing of debates.

use serde::Serialize;
use serde_json::Value;
use tollmesh_core::money::Usd;

/// The usual size of a token of English text.
const BYTES_PER_TOKEN: u64 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct TokenUsage {
    pub prompt_tokens: u64,
    pub completion_tokens: u64,
}

/// What a provider has said of one call so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReportedUsage {
    pub prompt_tokens: Option<u64>,
    pub completion_tokens: Option<u64>,
    /// OpenRouter's `usage.cost`. Other providers use that name for other units.
    pub cost: Option<Usd>,
}

impl ReportedUsage {
    /// Reads a chunk or a whole reply of OpenAI's chat completions API.
    pub fn of_openai(chunk: &Value) -> Self {
        let usage = &chunk["usage"];
        let prompt_tokens = token_count(&usage["prompt_tokens"]);
        // Thinking is billed as output, and some providers count it only in the total.
        let by_total = token_count(&usage["total_tokens"])
            .zip(prompt_tokens)
            .map(|(all, read)| all.saturating_sub(read));
        let cost = usage["cost"].as_f64().and_then(|cost| format!("{cost:.9}").parse().ok());
        Self {
            prompt_tokens,
            completion_tokens: token_count(&usage["completion_tokens"]).max(by_total),
            cost,
        }
    }

    /// Reads an event or a whole reply of Anthropic's messages API.
    pub fn of_anthropic(event: &Value) -> Self {
        let usage = event["message"].get("usage").unwrap_or(&event["usage"]);
        let cached = ["cache_creation_input_tokens", "cache_read_input_tokens"];
        let cached: u64 = cached.iter().filter_map(|name| token_count(&usage[name])).sum();
        Self {
            prompt_tokens: token_count(&usage["input_tokens"]).map(|tokens| tokens + cached),
            // The opening event counts only the output so far, which must not be mistaken for the total.
            completion_tokens: token_count(&usage["output_tokens"])
                .filter(|_| event["type"] != "message_start"),
            cost: None,
        }
    }

    /// Takes in a later report. The counts are running totals, which some providers repeat on every chunk, so
    /// they are replaced and not added. A count of zero is a placeholder, since every call uses some tokens.
    pub fn update(&mut self, later: Self) {
        self.prompt_tokens = later.prompt_tokens.filter(|&tokens| tokens > 0).or(self.prompt_tokens);
        self.completion_tokens =
            later.completion_tokens.filter(|&tokens| tokens > 0).or(self.completion_tokens);
        self.cost = later.cost.or(self.cost);
    }

    /// Returns the counts if both were reported.
    pub fn complete(self) -> Option<TokenUsage> {
        Some(TokenUsage { prompt_tokens: self.prompt_tokens?, completion_tokens: self.completion_tokens? })
    }

    /// Fills in each missing count from the size of the text that was sent or received.
    pub fn or_estimate(self, prompt_bytes: usize, output_bytes: usize) -> TokenUsage {
        let estimate = |bytes: usize| (bytes as u64).div_ceil(BYTES_PER_TOKEN);
        TokenUsage {
            prompt_tokens: self.prompt_tokens.unwrap_or(estimate(prompt_bytes)),
            completion_tokens: self.completion_tokens.unwrap_or(estimate(output_bytes)),
        }
    }
}

/// Reads a count of tokens. An absurdly large one is ignored, so that sums and prices cannot overflow.
fn token_count(tokens: &Value) -> Option<u64> {
    tokens.as_u64().filter(|&tokens| tokens <= u32::MAX.into())
}
