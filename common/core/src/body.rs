//! Collecting a body that arrives in pieces.

use std::mem::{replace, take};

use bytes::Bytes;

/// A long body is kept in blocks of this size. One vector would take up to twice the memory that is counted for it.
const BLOCK_BYTES: usize = 64 * 1024;

/// A body's pieces, copied together only if there are several.
#[derive(Default)]
pub struct BodyBuffer {
    only: Bytes,
    full: Vec<Vec<u8>>,
    last: Vec<u8>,
    size: usize,
}

impl BodyBuffer {
    pub fn size(&self) -> usize {
        self.size
    }

    /// Puts all that it has into one block, with room for exactly `more` bytes.
    pub fn reserve(&mut self, more: usize) {
        let mut whole = Vec::with_capacity(self.size + more);
        whole.extend_from_slice(&take(&mut self.only));
        take(&mut self.full).into_iter().for_each(|block| whole.extend_from_slice(&block));
        whole.extend_from_slice(&self.last);
        self.last = whole;
    }

    pub fn push(&mut self, piece: Bytes) {
        let is_first = self.size == 0 && self.last.capacity() == 0;
        self.size += piece.len();
        if is_first {
            self.only = piece;
        } else {
            let first = take(&mut self.only);
            self.copy(&first);
            self.copy(&piece);
        }
    }

    fn copy(&mut self, mut bytes: &[u8]) {
        loop {
            let room = self.last.capacity().max(BLOCK_BYTES) - self.last.len();
            let (fitting, rest) = bytes.split_at(room.min(bytes.len()));
            self.last.extend_from_slice(fitting);
            if rest.is_empty() {
                return;
            }
            self.full.push(replace(&mut self.last, Vec::with_capacity(BLOCK_BYTES)));
            bytes = rest;
        }
    }

    pub fn into_bytes(mut self) -> Bytes {
        if !self.full.is_empty() {
            self.reserve(0);
        }
        if self.last.is_empty() { self.only } else { self.last.into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_is_the_same_however_it_was_cut_and_whenever_room_was_reserved() {
        let body = Bytes::from_iter((0..300_000_u32).map(|number| (number % 251) as u8));
        for (piece_size, reserve_at) in [(1000, 0), (70_000, 1), (65_536, 3), (999, 9999), (300_000, 9)] {
            let mut buffer = BodyBuffer::default();
            for (index, piece) in body.chunks(piece_size).enumerate() {
                if index == reserve_at {
                    buffer.reserve(100_000);
                }
                buffer.push(body.slice_ref(piece));
            }
            assert!(buffer.size() == body.len() && buffer.into_bytes() == body, "pieces of {piece_size}");
        }
    }
}
