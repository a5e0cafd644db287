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
