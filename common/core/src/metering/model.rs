//! The models that a target sells, and what their tokens cost.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::money::Usd;

/// Rates are for this many tokens.
const MILLION: u128 = 1_000_000;

/// The protocol that a model's server speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ModelApi {
    Openai,
    Anthropic,
}

/// The name of a chat completion's output limit. OpenAI's reasoning models refuse `max_tokens`, and some other
/// servers ignore `max_completion_tokens`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TokenField {
    MaxTokens,
    MaxCompletionTokens,
}

impl TokenField {
    pub const fn name(self) -> &'static str {
        match self {
            Self::MaxTokens => "max_tokens",
            Self::MaxCompletionTokens => "max_completion_tokens",
        }
    }
}

/// By the name that a request gives in `model`.
pub type ModelList = BTreeMap<String, ListedModel>;

/// `[targets.<name>.models.<model>]`. Its prices are dollars for a million tokens.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ListedModel {
    pub input_price: Usd,
    /// Without one, the model is sold only for embeddings.
    pub output_price: Option<Usd>,
    pub cached_price: Option<Usd>,
    pub cache_write_price: Option<Usd>,
    /// The output limit of a request that names none. All that the ceiling pays for is often more than a model
    /// allows, and its server would refuse that.
    #[serde(default = "default_output_tokens")]
    pub default_output_tokens: u32,
    /// The most that one inline image can count for.
    #[serde(default = "default_image_tokens")]
    pub image_tokens: u32,
    /// If it is not set, the caller's own choice is kept.
    pub token_field: Option<TokenField>,
    /// Members of a request that are not known here, and that the operator knows to cost nothing more.
    #[serde(default)]
    pub extra_fields: Vec<String>,
}

fn default_output_tokens() -> u32 {
    4096
}

/// Enough for the dearest that is known: GPT-4o mini counts up to 48,169 tokens for an image.
fn default_image_tokens() -> u32 {
    50_000
}

/// Dollars for a million tokens of each kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TokenRates {
    pub input: Usd,
    pub output: Usd,
    pub cache_read: Usd,
    pub cache_write: Usd,
    pub hour_cache_write: Usd,
}

impl ListedModel {
    pub fn rates(&self, api: ModelApi) -> TokenRates {
        let input = self.input_price;
        // Anthropic asks a quarter more for what it caches for five minutes, and double for an hour.
        let cache_write = self.cache_write_price.unwrap_or(match api {
            ModelApi::Openai => input,
            ModelApi::Anthropic => input.times(5, 4).expect("a price is at most $10^9"),
        });
        TokenRates {
            input,
            output: self.output_price.unwrap_or_default(),
            cache_read: self.cached_price.unwrap_or(input),
            cache_write,
            hour_cache_write: cache_write.max(input.plus(input)),
        }
    }
}

/// What `tokens` cost at `rate`. No real call comes near the count at which this stops growing.
pub(super) fn cost_of(tokens: u64, rate: Usd) -> Usd {
    rate.times(tokens.min(u32::MAX.into()).into(), MILLION).expect("a price is at most $10^9")
}

/// How many whole tokens `budget` pays for at `rate`.
pub(super) fn tokens_for(budget: Usd, rate: Usd) -> u64 {
    let tokens = budget.attos().saturating_mul(MILLION).checked_div(rate.attos());
    tokens.and_then(|tokens| tokens.try_into().ok()).unwrap_or(u64::MAX)
}
