//! Watches the reply to one metered call, and says what the call cost.

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, HeaderValue, StatusCode};

use super::Metering;
use super::reader::UsageReader;
use super::request::ModelCall;
use super::usage::TokenUsage;
use crate::money::Usd;
use crate::session::MEGABYTE;

const COST_HEADER: &str = "x-tollmesh-cost-usd";
/// Long words make an estimate of tokens too high, but by no more than this factor.
const OVERESTIMATE_MAX: u64 = 4;

/// What a call cost. It is never above the call's ceiling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cost {
    pub usd: Usd,
    /// The upstream did not say what was used.
    pub is_estimate: bool,
}

pub struct UsageMeter {
    ceiling: Usd,
    counter: Counter,
}

enum Counter {
    Tokens(Box<(ModelCall, UsageReader)>),
    Bytes {
        price_per_mb: Usd,
        reply_bytes: u64,
    },
    /// What the upstream has said that the call costs.
    Stated(Option<Usd>),
}

impl UsageMeter {
    /// A route that is metered by tokens needs the `call` that [`ModelCall::prepare`] gave.
    pub fn new(metering: &Metering, call: Option<&ModelCall>, ceiling: Usd) -> Self {
        let counter = match (metering, call) {
            (Metering::Tokens(api, _), Some(call)) => {
                Counter::Tokens(Box::new((*call, UsageReader::new(*api, call.hides_usage_chunk))))
            }
            (Metering::Bytes { price_per_mb }, _) => {
                Counter::Bytes { price_per_mb: *price_per_mb, reply_bytes: 0 }
            }
            (Metering::Header, _) | (Metering::Tokens(..), None) => Counter::Stated(None),
        };
        Self { ceiling, counter }
    }

    /// Reads the reply's head, and takes out a length that will no longer be true.
    pub fn read_head(&mut self, status: StatusCode, headers: &mut HeaderMap) {
        self.read_stated_cost(headers);
        if matches!(self.counter, Counter::Tokens(_)) && !status.is_success() {
            // No model ran, even if this is a redirect, which is not credited.
            self.counter = Counter::Stated(Some(Usd::ZERO));
        }
        if self.edits_body() {
            headers.remove(CONTENT_LENGTH);
        }
    }

    /// Reads headers, or the trailers in which a stream can say what it came to.
    pub fn read_stated_cost(&mut self, headers: &HeaderMap) {
        if let (Counter::Stated(cost), Some(value)) = (&mut self.counter, headers.get(COST_HEADER)) {
            *cost = dollars(value);
        }
    }

    /// Whether the body must be decompressed before it is pushed.
    pub fn needs_plain_body(&self) -> bool {
        matches!(self.counter, Counter::Tokens(_))
    }

    /// Whether the body that is passed on can be shorter than the one that came.
    pub fn edits_body(&self) -> bool {
        matches!(&self.counter, Counter::Tokens(tokens) if tokens.1.is_filtering())
    }

    /// Whether to read on after the caller has left. A model reports its usage last, and its reasoning cannot be
    /// judged by what it showed. So a caller who left just before the end would otherwise get that for nothing.
    /// Only a model that ignores its limit reaches the ceiling before its end.
    pub fn needs_rest(&self) -> bool {
        self.needs_plain_body() && self.cost(0).usd < self.ceiling
    }

    /// Takes the next piece of the body, and returns what to pass on.
    pub fn push(&mut self, piece: Bytes) -> Bytes {
        match &mut self.counter {
            Counter::Tokens(tokens) => return tokens.1.push(piece),
            Counter::Bytes { reply_bytes, .. } => *reply_bytes += piece.len() as u64,
            Counter::Stated(_) => {}
        }
        piece
    }

    /// Ends the body, and returns the last of it that is to be passed on.
    pub fn finish(&mut self) -> Bytes {
        match &mut self.counter {
            Counter::Tokens(tokens) => tokens.1.finish(),
            Counter::Bytes { .. } | Counter::Stated(_) => Bytes::new(),
        }
    }

    /// The cost so far, of a call whose own body had `request_bytes`.
    pub fn cost(&self, request_bytes: u64) -> Cost {
        let (usd, is_estimate) = match &self.counter {
            Counter::Tokens(tokens) => token_cost(&tokens.0, &tokens.1),
            Counter::Bytes { price_per_mb, reply_bytes } => {
                let bytes = u128::from(request_bytes) + u128::from(*reply_bytes);
                (price_per_mb.times(bytes, MEGABYTE.into()).unwrap_or(self.ceiling), false)
            }
            Counter::Stated(cost) => (cost.unwrap_or(self.ceiling), cost.is_none()),
        };
        Cost { usd: usd.min(self.ceiling), is_estimate }
    }
}

/// With whether it is an estimate.
fn token_cost(call: &ModelCall, reader: &UsageReader) -> (Usd, bool) {
    let usage = reader.usage();
    let (reported, by_length, limit) =
        (usage.reported, usage.estimated_output_tokens, call.output_tokens_max);
    let ignored_limit = by_length > limit.saturating_mul(OVERESTIMATE_MAX);
    let completion_tokens = if ignored_limit { by_length } else { by_length.min(limit) };
    // An error before any output is a refusal, whatever the status said.
    if usage.has_error && completion_tokens == 0 && reported.completion_tokens.is_none() {
        return (Usd::ZERO, false);
    }
    let estimate = TokenUsage { prompt_tokens: call.estimated_input_tokens, completion_tokens };
    let lacks_output = reported.completion_tokens.is_none() && completion_tokens > 0;
    (reported.cost_at(&call.rates, estimate), reported.prompt_tokens().is_none() || lacks_output)
}

fn dollars(value: &HeaderValue) -> Option<Usd> {
    let text = value.to_str().ok()?.trim();
    // An upstream that counts in floats prints more decimal places than a price has.
    text.parse().ok().or_else(|| format!("{:.18}", text.parse::<f64>().ok()?).parse().ok())
}
