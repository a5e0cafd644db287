//! Collecting a body that arrives in pieces.

use bytes::Bytes;

/// A body's pieces, copied together only if there are several.
#[derive(Default)]
pub struct BodyBuffer {
    only: Bytes,
    several: Vec<u8>,
}

impl BodyBuffer {
    pub fn size(&self) -> usize {
        self.only.len() + self.several.len()
    }

    /// Makes room for exactly `more` bytes, so that a large body is not copied again and again as it grows.
    pub fn reserve(&mut self, more: usize) {
        self.several.reserve_exact(self.only.len() + more);
    }

    pub fn push(&mut self, piece: Bytes) {
        if self.size() == 0 {
            self.only = piece;
        } else {
            self.several.extend_from_slice(&std::mem::take(&mut self.only));
            self.several.extend_from_slice(&piece);
        }
    }

    pub fn into_bytes(self) -> Bytes {
        if self.several.is_empty() { self.only } else { self.several.into() }
    }
}
