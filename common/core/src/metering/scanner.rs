//! Skims one JSON event or reply of a model, a byte at a time and in constant memory.
//!
//! A parser would need the whole text. That can be hundreds of megabytes of embeddings, with the usage at its end.
//! So only the `usage` object is copied out and parsed. Text that is not JSON does no harm, and finds nothing.

use std::mem::take;

use serde_json::{Value, json};
use smallvec::SmallVec;

/// A longer `usage` object is ignored. A real one has a few hundred bytes.
const USAGE_BYTES_MAX: usize = 16 * 1024;
/// Longer than any name or type that matters here.
const WORD_BYTES_MAX: usize = 24;

/// The names of members that matter.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Name {
    Usage,
    Type,
    Error,
    Choices,
    /// An event's wrapper around a whole reply.
    Wrapper,
    /// Output as a string, or something that holds output.
    Content,
    /// Output only inside `Choices` or `Content`. Elsewhere it repeats earlier events, or the request.
    Text,
    #[default]
    Other,
}

impl Name {
    fn of(word: &[u8]) -> Self {
        match word {
            b"usage" => Self::Usage,
            b"type" => Self::Type,
            b"error" => Self::Error,
            b"choices" => Self::Choices,
            b"message" | b"response" => Self::Wrapper,
            b"content" | b"delta" | b"output" => Self::Content,
            b"text" | b"refusal" | b"reasoning" | b"reasoning_content" | b"thinking" | b"arguments"
            | b"partial_json" | b"input" => Self::Text,
            _ => Self::Other,
        }
    }
}

/// What one event or reply holds.
#[derive(Default)]
pub(super) struct Findings {
    usage: Option<Value>,
    /// Its `type`.
    kind: String,
    has_error: bool,
    has_choices: bool,
    /// Of the text, reasoning and tool calls that the model wrote.
    pub output_bytes: u64,
}

impl Findings {
    /// The event, cut down to what says its usage.
    pub fn usage_event(&self) -> Option<Value> {
        self.usage.as_ref().map(|usage| json!({"type": self.kind, "usage": usage}))
    }

    /// Whether it is the chunk that `stream_options.include_usage` adds to a chat completion.
    pub fn is_only_usage(&self) -> bool {
        self.usage.is_some() && !self.has_choices && !self.is_error()
    }

    pub fn is_error(&self) -> bool {
        self.has_error || matches!(&self.kind[..], "error" | "response.failed")
    }
}

#[derive(Default)]
pub(super) struct Scanner {
    depth: u64,
    is_in_string: bool,
    is_escaped: bool,
    /// The start of the latest string.
    word: SmallVec<[u8; WORD_BYTES_MAX]>,
    /// The member whose value comes next, or is the string that is being read.
    member: Name,
    /// The member of the outermost object that is being read.
    outermost: Name,
    /// The depth at which a `usage` object opened, and its text so far.
    copying: Option<(u64, Vec<u8>)>,
    findings: Findings,
}

impl Scanner {
    pub fn push(&mut self, byte: u8) {
        self.copying.take_if(|(_, text)| text.len() == USAGE_BYTES_MAX);
        if let Some((_, text)) = &mut self.copying {
            text.push(byte);
        }
        if self.is_in_string { self.push_in_string(byte) } else { self.push_outside_string(byte) }
    }

    /// Makes it ready for the next event.
    pub fn finish(&mut self) -> Findings {
        take(self).findings
    }

    fn push_in_string(&mut self, byte: u8) {
        match (take(&mut self.is_escaped), byte) {
            (false, b'\\') => self.is_escaped = true,
            (false, b'"') => {
                self.is_in_string = false;
                if take(&mut self.member) == Name::Type && self.depth == 1 {
                    self.findings.kind = String::from_utf8_lossy(&self.word).into_owned();
                }
            }
            _ => {
                if self.word.len() < WORD_BYTES_MAX {
                    self.word.push(byte);
                }
                let is_output = matches!(self.outermost, Name::Choices | Name::Content)
                    && matches!(self.member, Name::Content | Name::Text);
                self.findings.output_bytes += u64::from(is_output);
            }
        }
    }

    fn push_outside_string(&mut self, byte: u8) {
        self.findings.has_error |=
            matches!(byte, b'"' | b'{') && self.depth == 1 && self.member == Name::Error;
        match byte {
            b'"' => {
                self.is_in_string = true;
                self.word.clear();
            }
            b':' => {
                self.member = Name::of(&self.word);
                if self.depth == 1 {
                    self.outermost = self.member;
                }
            }
            b',' => self.member = Name::Other,
            b'{' | b'[' => self.open(byte),
            b'}' | b']' => self.close(),
            _ => {}
        }
    }

    fn open(&mut self, bracket: u8) {
        // Any deeper, a `usage` could be the caller's own words, in its metadata or in a tool call.
        let is_providers = self.depth == 1 || (self.depth == 2 && self.outermost == Name::Wrapper);
        if take(&mut self.member) == Name::Usage && is_providers && bracket == b'{' {
            self.copying = Some((self.depth, vec![bracket]));
        }
        self.findings.has_choices |= self.depth == 2 && self.outermost == Name::Choices;
        self.depth += 1;
    }

    fn close(&mut self) {
        let depth = self.depth.saturating_sub(1);
        (self.depth, self.member) = (depth, Name::Other);
        if let Some((_, text)) = self.copying.take_if(|(opened_at, _)| *opened_at == depth) {
            self.findings.usage = serde_json::from_slice(&text).ok();
        }
    }
}
