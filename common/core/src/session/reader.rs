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
    /// Reading can go on, from where it stopped, once the meter allows more.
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
    /// The two ends have agreed an extension, so their data frames may have reserved bits.
    has_extensions: bool,
    /// The meter stopped it, so `partial` may be a whole frame.
    is_stalled: bool,
    message_max: u64,
    /// The payload of the gateway's own pings. One pong for each of them is free, and is not passed on.
    ping: [u8; 8],
    pongs_due: u32,
    /// The start of a frame.
    partial: Vec<u8>,
    fragments: Fragments,
}

/// The whole frames of a message that has more to come.
#[derive(Default)]
struct Fragments {
    frames: Vec<u8>,
    payload: u64,
    metered: u64,
}

impl Reader {
    pub fn new(is_client: bool, message_max: u64, ping: [u8; 8]) -> Self {
        let (is_closed, has_extensions, is_stalled, pongs_due, partial, fragments) = Default::default();
        Self {
            is_client,
            is_closed,
            has_extensions,
            is_stalled,
            message_max,
            ping,
            pongs_due,
            partial,
            fragments,
        }
    }

    pub fn allow_extensions(&mut self) {
        self.has_extensions = true;
    }

    /// Whether it has more to pass on once the meter allows, even with no more input.
    pub fn is_stalled(&self) -> bool {
        self.is_stalled
    }

    pub fn is_client(&self) -> bool {
        self.is_client
    }

    /// Whether the peer's close frame was passed. Whatever follows one is dropped.
    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// The payload for a ping of the gateway's own.
    pub fn ping(&mut self) -> [u8; 8] {
        self.pongs_due = self.pongs_due.saturating_add(1);
        self.ping
    }

    /// Bytes kept of what is not whole yet.
    pub fn held(&self) -> usize {
        self.partial.len() + self.fragments.frames.len()
    }

    /// Takes from `input` until there are frames to pass on, unchanged. `None` once it is used up.
    pub fn next<'a>(
        &mut self,
        input: &mut &'a [u8],
        meter: &mut Meter,
    ) -> Result<Option<Cow<'a, [u8]>>, Stop> {
        while !self.is_closed && (mem::take(&mut self.is_stalled) || !input.is_empty()) {
            if let Some(run) = self.run_of_whole_messages(input, meter) {
                return Ok(Some(run.into()));
            }
            let gathered = self.gather(input, meter);
            let finished =
                gathered.and_then(|header| header.map_or(Ok(None), |header| self.finish(header, meter)));
            self.is_stalled = finished == Err(Stop::OutOfData);
            if let Some(frames) = finished? {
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
            && meter.spend(header.metered()).is_ok()
        {
            size += header.frame_size();
        }
        input.split_off(..size).filter(|run| !run.is_empty())
    }

    /// A header that may come now. A message that cannot be delivered is refused before its bytes come.
    fn header(&self, bytes: &[u8], meter: &mut Meter) -> Result<Option<Header>, Stop> {
        let Some(header) = Header::parse(bytes)? else { return Ok(None) };
        if header.mask.is_some() != self.is_client {
            return Err(Stop::protocol("a client's frames are masked, and no others"));
        }
        if header.is_extended && (!self.has_extensions || header.opcode.is_control()) {
            return Err(Stop::protocol("a frame has a reserved bit"));
        }
        if !header.opcode.is_control() {
            let Fragments { frames, payload, metered } = &self.fragments;
            if (header.opcode == Opcode::Continuation) == frames.is_empty() {
                return Err(Stop::protocol("a message's fragments are out of order"));
            }
            // Empty fragments add nothing to the payload, so headers are bounded too.
            let is_too_large =
                payload + header.payload > self.message_max || frames.len() as u64 > 2 * self.message_max;
            // No more money is asked for a message that could not pass anyway.
            if !(is_too_large && meter.is_renewable()) {
                meter.afford(metered + header.metered())?;
            }
            if is_too_large {
                return Err(Stop::TOO_LARGE);
            }
        }
        Ok(Some(header))
    }

    /// Adds to the partial frame, and returns its header once it is whole.
    fn gather(&mut self, input: &mut &[u8], meter: &mut Meter) -> Result<Option<Header>, Stop> {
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

    /// Takes the partial frame, which is whole, unless the meter refuses it.
    fn finish(&mut self, header: Header, meter: &mut Meter) -> Result<Option<Vec<u8>>, Stop> {
        if header.opcode.is_control() {
            let (_, payload) = frame::take_message(&mut &self.partial[..]).expect("a control frame is whole");
            match header.opcode {
                Opcode::Pong if payload == self.ping && self.pongs_due > 0 => {
                    (self.pongs_due, self.partial) = (self.pongs_due - 1, Vec::new());
                    return Ok(None);
                }
                Opcode::Close => {
                    frame::check_close(&payload)?;
                    (self.is_closed, self.fragments) = (true, Fragments::default());
                }
                // Or pings would carry data for nothing.
                _ => meter.spend(header.metered())?,
            }
            return Ok(Some(mem::take(&mut self.partial)));
        }
        let Fragments { frames, payload, metered } = &mut self.fragments;
        if header.is_final {
            meter.spend(*metered + header.metered())?;
        }
        let frame = mem::take(&mut self.partial);
        if frames.is_empty() {
            *frames = frame;
        } else {
            frames.extend_from_slice(&frame);
        }
        (*payload, *metered) = (*payload + header.payload, *metered + header.metered());
        Ok(header.is_final.then(|| mem::take(&mut self.fragments).frames))
    }
}
