//! What a coordinator sends down a sealed connection: ciphertext, and a notice before each further request.
//!
//! The node cannot see where a request begins, and needs that for its log. Each frame has a kind and a 64-bit
//! number, which is a run or the length of the ciphertext that follows. The way back is bare ciphertext.

use bytes::{Buf, BufMut, Bytes};
use tollmesh_core::run::RunId;

use crate::message::MalformedMessage;

/// A coordinator keeps at most this many idle connections through one node.
pub const IDLE_SEALED_MAX: usize = 128;
const HEADER_BYTES: usize = 9;
const CIPHERTEXT: u8 = 0;
const JOB: u8 = 1;

#[derive(Debug, PartialEq, Eq)]
pub enum SealedFrame {
    /// Another request begins, which this run pays for.
    Job(RunId),
    /// One frame's ciphertext may come in several pieces.
    Ciphertext(Bytes),
}

pub fn sealed_frames(jobs: &[RunId], ciphertext: &[u8]) -> Bytes {
    let mut frames = Vec::with_capacity((jobs.len() + 1) * HEADER_BYTES + ciphertext.len());
    for (kind, number) in jobs.iter().map(|run| (JOB, run.0)).chain([(CIPHERTEXT, ciphertext.len() as u64)]) {
        frames.put_u8(kind);
        frames.put_u64(number);
    }
    frames.put_slice(ciphertext);
    frames.into()
}

#[derive(Default)]
pub struct SealedReader {
    header: [u8; HEADER_BYTES],
    filled: usize,
    ciphertext_left: u64,
}

impl SealedReader {
    /// Takes the next frame from `input`. `None` once that is used up.
    pub fn read(&mut self, input: &mut Bytes) -> Result<Option<SealedFrame>, MalformedMessage> {
        while !input.is_empty() {
            if self.ciphertext_left > 0 {
                let count = self.ciphertext_left.min(input.len() as u64);
                self.ciphertext_left -= count;
                return Ok(Some(SealedFrame::Ciphertext(input.split_to(count as usize))));
            }
            let count = (HEADER_BYTES - self.filled).min(input.len());
            input.copy_to_slice(&mut self.header[self.filled..self.filled + count]);
            self.filled = (self.filled + count) % HEADER_BYTES;
            if self.filled == 0 {
                let [kind, number @ ..] = self.header;
                match kind {
                    CIPHERTEXT => self.ciphertext_left = u64::from_be_bytes(number),
                    JOB => return Ok(Some(SealedFrame::Job(RunId(u64::from_be_bytes(number))))),
                    _ => return Err(MalformedMessage("its frame is of no known kind")),
                }
            }
        }
        Ok(None)
    }
}
