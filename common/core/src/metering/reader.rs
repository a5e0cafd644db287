//! Reads the usage of a model's reply as it passes, whether that is one JSON document or a stream of events.
//!
//! Neither what it finds nor what it passes on depends on how the reply was cut into pieces.

use std::mem::{replace, take};

use bytes::Bytes;

use super::model::ModelApi;
use super::scanner::{Findings, Scanner};
use super::usage::{ReportedUsage, estimate_tokens};
use crate::json::BOM;

const DATA_FIELD: &[u8] = b"data:";
/// A longer event is passed on as it comes, since it is no usage chunk.
const HELD_BYTES_MAX: usize = 16 * 1024;

/// What a reply has shown so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReplyUsage {
    pub reported: ReportedUsage,
    /// Judged by the length of what the model wrote.
    pub estimated_output_tokens: u64,
    /// Whether the provider reported an error, under a status that said success.
    pub has_error: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    /// Only white space has come.
    Unknown,
    Document,
    Events,
}

/// Where in a line of an event stream the next byte is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Line {
    /// This many bytes of `data:` have come.
    Start(usize),
    Data,
    Comment,
    Other,
}

pub struct UsageReader {
    api: ModelApi,
    format: Format,
    line: Line,
    follows_carriage_return: bool,
    scanner: Scanner,
    usage: ReplyUsage,
    output_bytes: u64,
    events_with_output: u64,
    /// The size of a reply that is neither JSON nor events. `None` once it has proved to be events.
    plain_text_bytes: Option<u64>,
    filter: Option<EventFilter>,
}

impl UsageReader {
    /// With `hides_usage_chunk`, a chat completion's chunk that has usage and no choices is not passed on. Code
    /// that did not ask for that chunk fails on it, when it reads `choices[0]`.
    pub fn new(api: ModelApi, hides_usage_chunk: bool) -> Self {
        Self {
            api,
            format: Format::Unknown,
            line: Line::Start(0),
            follows_carriage_return: false,
            scanner: Scanner::default(),
            usage: ReplyUsage::default(),
            output_bytes: 0,
            events_with_output: 0,
            plain_text_bytes: Some(0),
            filter: hides_usage_chunk.then(EventFilter::default),
        }
    }

    /// Whether what it passes on can differ from what it is given.
    pub fn is_filtering(&self) -> bool {
        self.filter.is_some()
    }

    /// Returns what can be passed on now. At most the start of an event is held back, which no client can use yet.
    pub fn push(&mut self, piece: Bytes) -> Bytes {
        for &byte in &piece[..] {
            if self.format == Format::Unknown && !byte.is_ascii_whitespace() && !BOM.contains(&byte) {
                self.format = if matches!(byte, b'{' | b'[') { Format::Document } else { Format::Events };
            }
            if self.format == Format::Events {
                self.push_in_events(byte);
                continue;
            }
            self.scanner.push(byte);
            if let Some(filter) = &mut self.filter {
                filter.ready.push(byte);
            }
        }
        self.filter.as_mut().map_or(piece, |filter| take(&mut filter.ready).into())
    }

    /// Reads an event or a document that is still open, and returns all that was held back.
    pub fn finish(&mut self) -> Bytes {
        self.end_event();
        self.filter.as_mut().map(|filter| take(&mut filter.ready).into()).unwrap_or_default()
    }

    /// A document, and an event that has not ended, count only after [`Self::finish`].
    pub fn usage(&self) -> ReplyUsage {
        let bytes = self.output_bytes + self.plain_text_bytes.unwrap_or(0);
        // An event that has any output has at least one token.
        ReplyUsage {
            estimated_output_tokens: estimate_tokens(bytes).max(self.events_with_output),
            ..self.usage
        }
    }

    fn push_in_events(&mut self, byte: u8) {
        let is_second_half = replace(&mut self.follows_carriage_return, byte == b'\r') && byte == b'\n';
        if let Some(filter) = &mut self.filter {
            filter.push(byte, is_second_half);
        }
        if is_second_half {
            return;
        }
        self.line = match (self.line, byte) {
            (Line::Start(0), b'\r' | b'\n') => {
                self.end_event();
                Line::Start(0)
            }
            (_, b'\r' | b'\n') => Line::Start(0),
            (Line::Start(0), b':') | (Line::Comment, _) => Line::Comment,
            (Line::Start(at), _) if byte == DATA_FIELD[at] && at + 1 < DATA_FIELD.len() => {
                Line::Start(at + 1)
            }
            (Line::Start(at), _) if byte == DATA_FIELD[at] => {
                self.plain_text_bytes = None;
                Line::Data
            }
            (Line::Data, _) => {
                self.scanner.push(byte);
                Line::Data
            }
            (Line::Start(_) | Line::Other, _) => {
                self.plain_text_bytes = self.plain_text_bytes.map(|bytes| bytes + 1);
                Line::Other
            }
        };
    }

    fn end_event(&mut self) {
        let findings = self.scanner.finish();
        self.note(&findings);
        if let Some(filter) = &mut self.filter {
            filter.end_event(findings.is_only_usage());
        }
    }

    fn note(&mut self, findings: &Findings) {
        if let Some(event) = findings.usage_event() {
            self.usage.reported.update(match self.api {
                ModelApi::Openai => ReportedUsage::of_openai(&event),
                ModelApi::Anthropic => ReportedUsage::of_anthropic(&event),
            });
        }
        self.usage.has_error |= findings.is_error();
        self.output_bytes += findings.output_bytes;
        self.events_with_output += u64::from(findings.output_bytes > 0);
    }
}

/// Holds each event until it is known whether to pass it on.
#[derive(Default)]
struct EventFilter {
    ready: Vec<u8>,
    held: Vec<u8>,
    is_too_long: bool,
    dropped_last: bool,
}

impl EventFilter {
    /// `is_second_half` marks the line feed of a CRLF.
    fn push(&mut self, byte: u8, is_second_half: bool) {
        if self.held.len() == HELD_BYTES_MAX {
            self.ready.append(&mut self.held);
            self.is_too_long = true;
        }
        if self.is_too_long {
            self.ready.push(byte);
        } else if is_second_half && self.held.is_empty() {
            // It belongs to the event that the carriage return ended.
            self.ready.extend((!self.dropped_last).then_some(byte));
        } else {
            self.held.push(byte);
        }
    }

    fn end_event(&mut self, is_unwanted: bool) {
        self.dropped_last = !take(&mut self.is_too_long) && is_unwanted;
        if self.dropped_last {
            self.held.clear();
        }
        self.ready.append(&mut self.held);
    }
}
