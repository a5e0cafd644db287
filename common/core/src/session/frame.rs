//! WebSocket frames (RFC 6455). What an extension does to a payload is left to the two ends.

use super::{FRAME_BYTES_MIN, Stop};

/// Close codes.
pub mod code {
    pub const NORMAL: u16 = 1000;
    pub const GOING_AWAY: u16 = 1001;
    pub const PROTOCOL_ERROR: u16 = 1002;
    pub const NOT_UTF8: u16 = 1007;
    pub const POLICY: u16 = 1008;
    pub const TOO_LARGE: u16 = 1009;
    pub const FAILED: u16 = 1011;
    pub const TRY_LATER: u16 = 1013;
}

const CONTROL_BYTES_MAX: u64 = 125;

pub type Mask = [u8; 4];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opcode {
    Continuation = 0,
    Text = 1,
    Binary = 2,
    Close = 8,
    Ping = 9,
    Pong = 10,
}

impl Opcode {
    pub(super) fn is_control(self) -> bool {
        matches!(self, Self::Close | Self::Ping | Self::Pong)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Header {
    pub is_final: bool,
    /// Whether it has one of the reserved bits, which are for extensions.
    pub is_extended: bool,
    pub opcode: Opcode,
    pub mask: Option<Mask>,
    /// Of the header itself.
    pub size: usize,
    pub payload: u64,
}

impl Header {
    /// `None` until all of it is there.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, Stop> {
        let [first, second, rest @ ..] = bytes else { return Ok(None) };
        let opcode = match first & 0x0F {
            0 => Opcode::Continuation,
            1 => Opcode::Text,
            2 => Opcode::Binary,
            8 => Opcode::Close,
            9 => Opcode::Ping,
            10 => Opcode::Pong,
            _ => return Err(Stop::protocol("a frame has a reserved opcode")),
        };
        let length = match second & 0x7F {
            126 => rest.split_first_chunk().map(|(length, rest)| (u16::from_be_bytes(*length).into(), rest)),
            127 => rest.split_first_chunk().map(|(length, rest)| (u64::from_be_bytes(*length), rest)),
            short => Some((short.into(), rest)),
        };
        let Some((payload, rest)) = length else { return Ok(None) };
        let (mask, rest) = match rest.split_first_chunk() {
            _ if second & 0x80 == 0 => (None, rest),
            Some((mask, rest)) => (Some(*mask), rest),
            None => return Ok(None),
        };
        let is_final = first & 0x80 != 0;
        if opcode.is_control() && (!is_final || payload > CONTROL_BYTES_MAX) {
            return Err(Stop::protocol("a control frame is fragmented or too long"));
        }
        if payload >> 63 != 0 {
            return Err(Stop::protocol("a frame's length has its top bit set"));
        }
        let is_extended = first & 0x70 != 0;
        Ok(Some(Self { is_final, is_extended, opcode, mask, size: bytes.len() - rest.len(), payload }))
    }

    /// What the frame takes from a meter.
    pub fn metered(&self) -> u64 {
        self.payload.max(FRAME_BYTES_MIN)
    }

    /// Of the whole frame. Call it once the payload is known to be within a limit.
    pub fn frame_size(&self) -> usize {
        self.size + self.payload as usize
    }
}

fn append_masked(out: &mut Vec<u8>, payload: &[u8], mask: Option<Mask>) {
    let start = out.len();
    out.extend_from_slice(payload);
    if let Some(mask) = mask {
        for word in out[start..].chunks_mut(4) {
            word.iter_mut().zip(mask).for_each(|(byte, key)| *byte ^= key);
        }
    }
}

/// One unfragmented frame. Only what goes to a server has a `mask`.
pub fn write(opcode: Opcode, payload: &[u8], mask: Option<Mask>) -> Vec<u8> {
    let mut out = Vec::with_capacity(payload.len() + 14);
    let masked = if mask.is_some() { 0x80 } else { 0 };
    out.push(0x80 | opcode as u8);
    match u16::try_from(payload.len()) {
        Ok(short @ ..126) => out.push(masked | short as u8),
        Ok(medium) => out.extend([masked | 126].into_iter().chain(medium.to_be_bytes())),
        Err(_) => out.extend([masked | 127].into_iter().chain((payload.len() as u64).to_be_bytes())),
    }
    out.extend(mask.into_iter().flatten());
    append_masked(&mut out, payload, mask);
    out
}

/// Takes the first message or control frame off what a [`super::Reader`] passed, joined and unmasked.
pub fn take_message(frames: &mut &[u8]) -> Option<(Opcode, Vec<u8>)> {
    let (mut opcode, mut payload) = (None, Vec::new());
    loop {
        let header = Header::parse(frames).ok()??;
        let frame = frames.split_off(..header.frame_size())?;
        append_masked(&mut payload, &frame[header.size..], header.mask);
        let opcode = *opcode.get_or_insert(header.opcode);
        if header.is_final {
            return Some((opcode, payload));
        }
    }
}

/// Lets `edit` change each whole message in what a [`super::Reader`] passed from a server, whatever its fragments.
pub fn edit_messages(frames: &mut [u8], mut edit: impl FnMut(&mut [u8])) {
    let (mut start, mut fragments) = (0, Vec::new());
    while let Ok(Some(header)) = Header::parse(&frames[start..]) {
        fragments.push(start + header.size..start + header.frame_size());
        start += header.frame_size();
        if !header.is_final {
            continue;
        }
        if let [whole] = &fragments[..] {
            edit(&mut frames[whole.clone()]);
        } else {
            let mut message: Vec<u8> =
                fragments.iter().flat_map(|part| &frames[part.clone()]).copied().collect();
            edit(&mut message);
            fragments.iter().cloned().flatten().zip(message).for_each(|(at, byte)| frames[at] = byte);
        }
        fragments.clear();
    }
}

pub(super) fn check_close(payload: &[u8]) -> Result<(), Stop> {
    match payload.split_first_chunk().map(|(code, reason)| (u16::from_be_bytes(*code), reason)) {
        None if payload.is_empty() => Ok(()),
        Some((1000..=1003 | 1007..=1014 | 3000..=4999, reason)) => {
            str::from_utf8(reason).map(drop).map_err(|_| Stop::NOT_UTF8)
        }
        _ => Err(Stop::protocol("a close frame has no valid code")),
    }
}
