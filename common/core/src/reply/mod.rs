//! A run's one reply: what came back, how it is written for callers, and how long it lives.

mod envelope;
mod freshness;
mod pieces;
mod query;
mod select;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};

pub use self::envelope::{Meta, is_json_type};
pub use self::freshness::{Freshness, add_to_serving};
pub use self::query::{Match, ReplyQuery, UrlWrite};
pub use self::select::{POINTER_BYTES_MAX, POINTERS_MAX, Selection};
use crate::digest::Digest;
use crate::node::NodeId;
use crate::order::RunId;
use crate::outbound::headers::is_hop_by_hop;

/// An upstream's whole answer, decompressed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answer {
    pub status: u16,
    /// Only where it is not the status's usual one.
    pub reason: Option<Box<str>>,
    pub headers: Headers,
    pub body: Bytes,
}

impl Answer {
    /// A redirect counts, since that is how many servers answer a write that succeeded.
    pub fn is_accepted(&self) -> bool {
        self.status < 400
    }

    pub fn status_text(&self) -> &str {
        let usual = || StatusCode::from_u16(self.status).ok()?.canonical_reason();
        self.reason.as_deref().or_else(usual).unwrap_or_default()
    }
}

/// Lines of `name:value`, which take a fraction of a `HeaderMap`'s memory.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Headers(Bytes);

impl Headers {
    /// Leaves out what concerned only the upstream's connection.
    pub fn of(map: &HeaderMap) -> Self {
        let kept = || map.iter().filter(|(name, _)| !is_hop_by_hop(name.as_str()));
        let mut lines =
            Vec::with_capacity(kept().map(|(name, value)| name.as_str().len() + value.len() + 2).sum());
        for (name, value) in kept() {
            for part in [name.as_str().as_bytes(), b":", value.as_bytes(), b"\n"] {
                lines.extend_from_slice(part);
            }
        }
        Self(lines.into())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.0.split(|&byte| byte == b'\n').filter_map(|line| {
            let colon = line.iter().position(|&byte| byte == b':')?;
            Some((str::from_utf8(&line[..colon]).ok()?, &line[colon + 1..]))
        })
    }

    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.0
            .split(|&byte| byte == b'\n')
            .find_map(|line| line.strip_prefix(name.as_bytes())?.strip_prefix(b":"))
    }

    /// Whether the upstream meant this reply for one caller only.
    pub fn is_private(&self) -> bool {
        let lists = |value: &[u8], words: &[&str]| {
            // A directive such as `private="set-cookie"` has an argument.
            let items =
                value.split(|&byte| byte == b',').filter_map(|item| item.split(|&byte| byte == b'=').next());
            items
                .map(<[u8]>::trim_ascii)
                .any(|item| words.iter().any(|word| item.eq_ignore_ascii_case(word.as_bytes())))
        };
        self.0.split(|&byte| byte == b'\n').any(|line| {
            line.starts_with(b"set-cookie:")
                || line
                    .strip_prefix(b"cache-control:")
                    .is_some_and(|value| lists(value, &["private", "no-store"]))
                || line.strip_prefix(b"vary:").is_some_and(|value| lists(value, &["*"]))
        })
    }

    /// `name` is in lower case, and neither has a line break.
    pub fn set(&mut self, name: &str, value: &str) {
        self.remove(name);
        self.0 = [&self.0[..], name.as_bytes(), b":", value.as_bytes(), b"\n"].concat().into();
    }

    pub fn remove(&mut self, unwanted: &str) {
        if self.get(unwanted).is_some() {
            self.retain(|name, _| name != unwanted);
        }
    }

    pub fn retain(&mut self, is_wanted: impl Fn(&str, &[u8]) -> bool) {
        let kept = self.iter().filter(|(name, value)| is_wanted(name, value));
        let lines = kept.flat_map(|(name, value)| [name.as_bytes(), b":", value, b"\n"]);
        self.0 = lines.collect::<Vec<_>>().concat().into();
    }
}

/// How a run ended. Each way counts as served, unless its [`Freshness`] is credited.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Answered {
        answer: Answer,
        node: Option<NodeId>,
    },
    TooLarge,
    /// A write, or any request to a target, was sent, and no whole answer came.
    Unknown,
    /// A target's stream delivered bytes, and then our own limit or its caller ended it.
    CutShort,
    /// A target's reply went to its caller whole, and was not kept.
    NotKept,
    /// No connection to a target could be made, so nothing was sent.
    Unreachable,
}

impl Outcome {
    pub fn body_size(&self) -> usize {
        if let Self::Answered { answer, .. } = self { answer.body.len() } else { 0 }
    }

    /// For a write: false only if it was not sent, or the upstream answered with an error.
    pub fn may_have_taken_effect(&self) -> bool {
        match self {
            Self::Answered { answer, .. } => answer.is_accepted(),
            Self::Unreachable => false,
            Self::TooLarge | Self::Unknown | Self::CutShort | Self::NotKept => true,
        }
    }
}

/// A reply as it is stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredReply {
    pub run: RunId,
    pub freshness: Freshness,
    /// What was executed, if it was under an idempotency key.
    pub content: Option<Digest>,
    pub outcome: Outcome,
}

/// A reply with its default form already written, so that serving it copies nothing.
#[derive(Debug)]
pub struct Reply {
    pub recorded: StoredReply,
    envelope: Bytes,
    shares_body: bool,
    was_reused: AtomicBool,
}

impl Reply {
    pub fn new(mut recorded: StoredReply) -> Self {
        let Outcome::Answered { answer, .. } = &mut recorded.outcome else {
            return Self { recorded, envelope: Bytes::new(), shares_body: true, was_reused: false.into() };
        };
        let (envelope, body_at) = envelope::plain(answer);
        answer.body = match body_at {
            Some(start) => envelope.slice(start..start + answer.body.len()),
            // It may be a slice of a connection's buffer, which it would keep alive.
            None => Bytes::copy_from_slice(&answer.body),
        };
        Self { recorded, envelope, shares_body: body_at.is_some(), was_reused: false.into() }
    }

    /// Whether a cache has been asked for it since it was stored.
    pub fn was_reused(&self) -> bool {
        self.was_reused.load(Relaxed)
    }

    pub fn note_reuse(&self) {
        // Most hits then leave this memory unwritten, so cores need not pass it back and forth.
        if !self.was_reused() {
            self.was_reused.store(true, Relaxed);
        }
    }

    /// The same bytes for every caller. Empty unless the upstream answered.
    pub fn plain(&self) -> &Bytes {
        &self.envelope
    }

    /// Bytes of memory held.
    pub fn size(&self) -> usize {
        let Outcome::Answered { answer, .. } = &self.recorded.outcome else { return size_of::<Self>() };
        let body = if self.shares_body { 0 } else { answer.body.len() };
        size_of::<Self>() + self.envelope.len() + answer.headers.0.len() + body
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_private_reply_is_known_however_its_headers_are_spelt() {
        for (lines, is_private) in [
            ("cache-control:private\n", true),
            ("cache-control:max-age=60 , Private\n", true),
            ("cache-control:max-age=60\ncache-control:NO-STORE\n", true),
            ("cache-control:private=\"x-token\"\n", true),
            ("vary:accept, *\n", true),
            ("set-cookie:a=b\n", true),
            ("cache-control:public, no-cache, max-age=0\nvary:accept\n", false),
            ("x-cache-control:private\netag:private\n", false),
        ] {
            assert_eq!(Headers(lines.into()).is_private(), is_private, "{lines}");
        }
    }
}
