//! Meters one peer's frames by their headers, and passes on whole messages that are paid for.
//!
//! Nothing of a message is passed before all of it has come. So one that would cross the limit is never
//! begun, and whenever a session ends, its last words can follow what was passed.

use std::borrow::Cow;
use std::mem;

use super::Meter;
use super::frame::{self, Header, Opcode, code};

/// A header's word for how much will follow reserves no more than this.
const RESERVED_BYTES_MAX: usize = 128 * 1024;

/// Why no more is read from a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    OutOfData,
    /// With the close code and reason that it earns.
    Violation(u16, &'static str),
}

impl Stop {
    pub const NOT_UTF8: Self = Self::Violation(code::NOT_UTF8, "text is not UTF-8");
    const TOO_LARGE: Self = Self::Violation(code::TOO_LARGE, "a message is larger than the limit");

    pub(super) fn protocol(reason: &'static str) -> Self {
        Self::Violation(code::PROTOCOL_ERROR, reason)
    }
}

pub struct Reader {
    is_client: bool,
    is_closed: bool,
    message_max: u64,
    /// The payload of the gateway's own pings. A pong with it is free, and is not passed on.
    ping: [u8; 8],
    /// The start of a frame.
    partial: Vec<u8>,
    /// The whole frames of a message that has more to come, and the sum of their payloads.
    fragments: (Vec<u8>, u64),
}

impl Reader {
    pub fn new(is_client: bool, message_max: u64, ping: [u8; 8]) -> Self {
        let (partial, fragments) = Default::default();
        Self { is_client, is_closed: false, message_max, ping, partial, fragments }
    }

    pub fn is_client(&self) -> bool {
        self.is_client
    }

    /// Whether the peer's close frame was passed. Whatever follows one is dropped.
    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    pub fn ping(&self) -> [u8; 8] {
        self.ping
    }

    /// Bytes kept of what is not whole yet.
    pub fn held(&self) -> usize {
        self.partial.len() + self.fragments.0.len()
    }

    /// Takes from `input` until there are frames to pass on, unchanged. `None` once it is used up.
    pub fn next<'a>(
        &mut self,
        input: &mut &'a [u8],
        meter: &mut Meter,
    ) -> Result<Option<Cow<'a, [u8]>>, Stop> {
        while !self.is_closed && !input.is_empty() {
            if let Some(run) = self.run_of_whole_messages(input, meter) {
                return Ok(Some(run.into()));
            }
            if let Some(header) = self.gather(input, meter)?
                && let Some(frames) = self.finish(header, meter)?
            {
                return Ok(Some(frames.into()));
            }
        }
        Ok(None)
    }

    /// The usual case, which copies nothing. A fault is left for [`Self::gather`] to meet again.
    fn run_of_whole_messages<'a>(&self, input: &mut &'a [u8], meter: &mut Meter) -> Option<&'a [u8]> {
        let mut size = 0;
        while self.partial.is_empty()
            && let Ok(Some(header)) = self.header(&input[size..], meter)
            && (header.is_final && matches!(header.opcode, Opcode::Text | Opcode::Binary | Opcode::Ping))
            && header.frame_size() <= input.len() - size
            && meter.spend(header.payload).is_ok()
        {
            size += header.frame_size();
        }
        input.split_off(..size).filter(|run| !run.is_empty())
    }

    /// A header that may come now. A message that cannot be delivered is refused before its bytes come.
    fn header(&self, bytes: &[u8], meter: &Meter) -> Result<Option<Header>, Stop> {
        let Some(header) = Header::parse(bytes)? else { return Ok(None) };
        if header.mask.is_some() != self.is_client {
            return Err(Stop::protocol("a client's frames are masked, and no others"));
        }
        if !header.opcode.is_control() {
            let (fragments, payload) = &self.fragments;
            if (header.opcode == Opcode::Continuation) == fragments.is_empty() {
                return Err(Stop::protocol("a message's fragments are out of order"));
            }
            let payload = payload + header.payload;
            meter.afford(payload)?;
            // Empty fragments cost nothing, so headers are bounded too.
            if payload > self.message_max || fragments.len() as u64 > 2 * self.message_max {
                return Err(Stop::TOO_LARGE);
            }
        }
        Ok(Some(header))
    }

    /// Adds to the partial frame, and returns its header once it is whole.
    fn gather(&mut self, input: &mut &[u8], meter: &Meter) -> Result<Option<Header>, Stop> {
        let header = loop {
            if let Some(header) = self.header(&self.partial, meter)? {
                break header;
            }
            let Some(byte) = input.split_off_first() else { return Ok(None) };
            self.partial.push(*byte);
        };
        let missing = header.frame_size() - self.partial.len();
        let (taken, rest) = input.split_at(missing.min(input.len()));
        self.partial.reserve(missing.min(RESERVED_BYTES_MAX));
        self.partial.extend_from_slice(taken);
        *input = rest;
        Ok((taken.len() == missing).then_some(header))
    }

    fn finish(&mut self, header: Header, meter: &mut Meter) -> Result<Option<Vec<u8>>, Stop> {
        let frame = mem::take(&mut self.partial);
        if header.opcode.is_control() {
            let (_, payload) = frame::take_message(&mut &frame[..]).expect("a control frame is whole");
            match header.opcode {
                Opcode::Pong if payload == self.ping => return Ok(None),
                Opcode::Close => {
                    frame::check_close(&payload)?;
                    (self.is_closed, self.fragments) = (true, Default::default());
                }
                // Or pings would carry data for nothing.
                _ => meter.spend(header.payload)?,
            }
            return Ok(Some(frame));
        }
        let (fragments, payload) = &mut self.fragments;
        if fragments.is_empty() {
            *fragments = frame;
        } else {
            fragments.extend_from_slice(&frame);
        }
        *payload += header.payload;
        if !header.is_final {
            return Ok(None);
        }
        let (message, payload) = mem::take(&mut self.fragments);
        meter.spend(payload)?;
        Ok(Some(message))
    }
}
