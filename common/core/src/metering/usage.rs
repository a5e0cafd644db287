//! Reads the token usage that a provider reports in a reply or a stream, and estimates it where there is none.

use serde::Serialize;
use serde_json::Value;

use super::model::{TokenRates, cost_of};
use crate::money::Usd;

/// The usual size of a token of English text.
const BYTES_PER_TOKEN: u64 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct TokenUsage {
    pub prompt_tokens: u64,
    pub completion_tokens: u64,
}

/// What a provider has said of one call so far. No token is in two of its counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReportedUsage {
    /// The input that was neither read from a cache nor written to one.
    pub uncached_tokens: Option<u64>,
    pub cache_read_tokens: Option<u64>,
    pub cache_write_tokens: Option<u64>,
    /// The exception: how many of `cache_write_tokens` are kept for an hour.
    pub hour_cache_write_tokens: Option<u64>,
    /// Reasoning is included.
    pub completion_tokens: Option<u64>,
    /// OpenRouter's `usage.cost`. Other providers use that name for other units.
    pub cost: Option<Usd>,
}

impl ReportedUsage {
    /// Reads an event or a whole reply of OpenAI's chat completions, Responses or embeddings API.
    pub fn of_openai(event: &Value) -> Self {
        let usage = event["response"].get("usage").unwrap_or(&event["usage"]);
        let either = |chat: &str, responses: &str| usage.get(chat).unwrap_or(&usage[responses]);
        let prompt = token_count(either("prompt_tokens", "input_tokens"));
        // Thinking is billed as output, and some providers count it only in the total.
        let by_total =
            token_count(&usage["total_tokens"]).zip(prompt).map(|(all, read)| all.saturating_sub(read));
        let mut reported = Self {
            completion_tokens: token_count(either("completion_tokens", "output_tokens"))
                .max(by_total)
                .filter(is_real),
            cost: usage["cost"].as_f64().and_then(|cost| format!("{cost:.9}").parse().ok()),
            ..Self::default()
        };
        if let Some(prompt) = prompt.filter(is_real) {
            let details = either("prompt_tokens_details", "input_tokens_details");
            let read = token_count(&details["cached_tokens"]).unwrap_or(0).min(prompt);
            let written = token_count(&details["cache_write_tokens"]).unwrap_or(0).min(prompt - read);
            reported.uncached_tokens = Some(prompt - read - written);
            (reported.cache_read_tokens, reported.cache_write_tokens) = (Some(read), Some(written));
        }
        reported
    }

    /// Reads an event or a whole reply of Anthropic's messages API.
    pub fn of_anthropic(event: &Value) -> Self {
        let usage = event["message"].get("usage").unwrap_or(&event["usage"]);
        let input = Self {
            uncached_tokens: token_count(&usage["input_tokens"]),
            cache_read_tokens: token_count(&usage["cache_read_input_tokens"]),
            cache_write_tokens: token_count(&usage["cache_creation_input_tokens"]),
            hour_cache_write_tokens: token_count(&usage["cache_creation"]["ephemeral_1h_input_tokens"]),
            ..Self::default()
        };
        Self {
            // The opening event counts only the output so far, which must not be mistaken for the total.
            completion_tokens: token_count(&usage["output_tokens"])
                .filter(|tokens| is_real(tokens) && event["type"] != "message_start"),
            ..if is_real(&input.input_sum()) { input } else { Self::default() }
        }
    }

    /// Takes in a later report. The counts are running totals, which some providers repeat on every chunk, so
    /// they are replaced and not added.
    pub fn update(&mut self, later: Self) {
        *self = Self {
            uncached_tokens: later.uncached_tokens.or(self.uncached_tokens),
            cache_read_tokens: later.cache_read_tokens.or(self.cache_read_tokens),
            cache_write_tokens: later.cache_write_tokens.or(self.cache_write_tokens),
            hour_cache_write_tokens: later.hour_cache_write_tokens.or(self.hour_cache_write_tokens),
            completion_tokens: later.completion_tokens.or(self.completion_tokens),
            cost: later.cost.or(self.cost),
        };
    }

    fn input_sum(self) -> u64 {
        [self.uncached_tokens, self.cache_read_tokens, self.cache_write_tokens].into_iter().flatten().sum()
    }

    /// All of the input, cached or not.
    pub fn prompt_tokens(self) -> Option<u64> {
        self.uncached_tokens.map(|_| self.input_sum())
    }

    /// Returns the counts if both were reported.
    pub fn complete(self) -> Option<TokenUsage> {
        Some(TokenUsage { prompt_tokens: self.prompt_tokens()?, completion_tokens: self.completion_tokens? })
    }

    /// Fills in each missing count from the size of the text that was sent or received.
    pub fn or_estimate(self, prompt_bytes: usize, output_bytes: usize) -> TokenUsage {
        TokenUsage {
            prompt_tokens: self.prompt_tokens().unwrap_or(estimate_tokens(prompt_bytes as u64)),
            completion_tokens: self.completion_tokens.unwrap_or(estimate_tokens(output_bytes as u64)),
        }
    }

    /// What it costs at `rates`. A missing count is taken from `estimate`.
    pub fn cost_at(self, rates: &TokenRates, estimate: TokenUsage) -> Usd {
        let written = self.cache_write_tokens.unwrap_or(0);
        let written_for_hour = self.hour_cache_write_tokens.unwrap_or(0).min(written);
        let uncached =
            self.uncached_tokens.unwrap_or(estimate.prompt_tokens.saturating_sub(self.input_sum()));
        let parts = [
            (uncached, rates.input),
            (self.cache_read_tokens.unwrap_or(0), rates.cache_read),
            (written - written_for_hour, rates.cache_write),
            (written_for_hour, rates.hour_cache_write),
            (self.completion_tokens.unwrap_or(estimate.completion_tokens), rates.output),
        ];
        parts.into_iter().fold(Usd::ZERO, |sum, (tokens, rate)| sum.plus(cost_of(tokens, rate)))
    }
}

pub(super) fn estimate_tokens(text_bytes: u64) -> u64 {
    text_bytes.div_ceil(BYTES_PER_TOKEN)
}

/// A total of zero is a placeholder, which some providers send until they know better.
fn is_real(tokens: &u64) -> bool {
    *tokens > 0
}

/// Reads a count of tokens. An absurdly large one is ignored, so that sums and prices cannot overflow.
fn token_count(tokens: &Value) -> Option<u64> {
    tokens.as_u64().filter(|&tokens| tokens <= u32::MAX.into())
}
