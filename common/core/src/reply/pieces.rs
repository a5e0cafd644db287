//! A body that is written for one caller, and shares its long parts with the stored reply.

use bytes::Bytes;

const COPIED_BYTES_MAX: usize = 1024;

#[derive(Default)]
pub(super) struct Pieces {
    done: Vec<Bytes>,
    open: Vec<u8>,
}

impl Pieces {
    pub fn copy(&mut self, bytes: &[u8]) {
        self.open.extend_from_slice(bytes);
    }

    pub fn share(&mut self, bytes: Bytes) {
        if bytes.len() <= COPIED_BYTES_MAX {
            return self.copy(&bytes);
        }
        self.close_piece();
        self.done.push(bytes);
    }

    fn close_piece(&mut self) {
        if !self.open.is_empty() {
            self.done.push(std::mem::take(&mut self.open).into());
        }
    }

    pub fn finish(mut self) -> Vec<Bytes> {
        self.close_piece();
        self.done
    }
}
