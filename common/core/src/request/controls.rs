//! The control headers, from HTTP or from the body's `headers`. HTTP wins.

use std::borrow::Cow;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};

use super::ReplyFormat;
use crate::bad_request::{RequestError, invalid, quoted};
use crate::money::{Usd, parse_decimal};
use crate::outbound::Steering;
use crate::outbound::headers::MAX_USD;

const TTL_SECONDS_MAX: u128 = 86_400;

const VERBOSE: usize = 0;
const STREAM: usize = 1;
const TTL: usize = 2;
const X_IDEMPOTENCY_KEY: usize = 3;
const IDEMPOTENCY_KEY: usize = 4;
const SCOPE: usize = 5;
const SPENDING_LIMIT: usize = 6;
const STEERING: usize = 7;
const NAMES: [&str; 11] = [
    "x-verbose",
    "x-stream",
    "x-cache-ttl",
    "x-idempotency-key",
    "idempotency-key",
    "x-api-key",
    MAX_USD,
    Steering::HEADERS[0],
    Steering::HEADERS[1],
    Steering::HEADERS[2],
    Steering::HEADERS[3],
];

type Values<'a> = [Option<Cow<'a, [u8]>>; NAMES.len()];

pub(super) struct Controls<'a>(Values<'a>);

impl<'a> Controls<'a> {
    pub fn gather(http: &'a HeaderMap, in_body: &'a [(HeaderName, HeaderValue)]) -> Self {
        let mut values = collect(http.iter());
        let mut fallback = collect(in_body.iter().map(|(name, value)| (name, value)));
        if values[IDEMPOTENCY_KEY].is_some() {
            fallback[X_IDEMPOTENCY_KEY] = None;
        }
        for (value, fallback) in values.iter_mut().zip(fallback) {
            *value = value.take().or(fallback);
        }
        Self(values)
    }

    fn bytes(&self, index: usize) -> Option<&[u8]> {
        self.0[index].as_deref().filter(|value| !value.is_empty())
    }

    fn text(&self, index: usize) -> Result<Option<&str>, RequestError> {
        let text = self.bytes(index).map(str::from_utf8).transpose();
        text.map_err(|_| invalid(format!("{} is not UTF-8", NAMES[index])))
    }

    fn is_on(&self, index: usize) -> bool {
        let is_off = |value: &[u8]| {
            ["false", "0", "no", "off"].iter().any(|off| value.eq_ignore_ascii_case(off.as_bytes()))
        };
        self.0[index].as_deref().is_some_and(|value| !is_off(value))
    }

    pub fn format(&self) -> ReplyFormat {
        if self.is_on(STREAM) {
            ReplyFormat::Stream
        } else if self.is_on(VERBOSE) {
            ReplyFormat::Verbose
        } else {
            ReplyFormat::Plain
        }
    }

    pub fn ttl(&self) -> Result<Option<Duration>, RequestError> {
        let Some(text) = self.text(TTL)? else { return Ok(None) };
        // Read to 18 places, which takes any float's printed form, and kept to the millisecond.
        match parse_decimal(text, 18).map(|scaled| scaled.div_ceil(10u128.pow(15))) {
            Some(millis) if millis <= TTL_SECONDS_MAX * 1000 => {
                Ok(Some(Duration::from_millis(millis as u64)))
            }
            _ => Err(invalid(format!(
                "x-cache-ttl is {}; expected seconds, from 0 to {TTL_SECONDS_MAX}",
                quoted(text)
            ))),
        }
    }

    /// An empty value is refused too: it is most likely a variable that was never set, and ignoring it would
    /// lift the limit.
    pub fn max_usd(&self) -> Result<Option<Usd>, RequestError> {
        let Some(bytes) = &self.0[SPENDING_LIMIT] else { return Ok(None) };
        let text = String::from_utf8_lossy(bytes);
        text.parse().map(Some).map_err(|error| invalid(format!("{MAX_USD} is {}; {error}", quoted(&text))))
    }

    pub fn scope(&self) -> Option<&[u8]> {
        self.bytes(SCOPE)
    }

    /// The key, and whether it came as `x-idempotency-key`.
    pub fn idempotency_key(&self) -> Option<(&[u8], bool)> {
        let ours = self.bytes(X_IDEMPOTENCY_KEY).map(|key| (key, true));
        ours.or_else(|| self.bytes(IDEMPOTENCY_KEY).map(|key| (key, false)))
    }

    pub fn steering(&self) -> Result<Steering, RequestError> {
        let text = |offset: usize| self.text(STEERING + offset);
        let steering = Steering::parse([text(0)?, text(1)?, text(2)?, text(3)?])?;
        Ok(Steering { has_scope: self.scope().is_some(), ..steering })
    }
}

/// Reads `x-tollmesh-max-usd`, for a paid route that has no other control headers.
pub fn max_usd(headers: &HeaderMap) -> Result<Option<Usd>, RequestError> {
    Controls::gather(headers, &[]).max_usd()
}

/// Repeats are joined with commas, as HTTP defines.
fn collect<'a>(headers: impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Values<'a> {
    let mut values = Values::default();
    for (name, value) in headers {
        let Some(index) = NAMES.iter().position(|control| *control == name.as_str()) else { continue };
        let value = value.as_bytes().trim_ascii();
        match &mut values[index] {
            Some(earlier) if **earlier == *value => {}
            Some(earlier) => earlier.to_mut().extend(b",".iter().chain(value)),
            empty => *empty = Some(value.into()),
        }
    }
    values
}
