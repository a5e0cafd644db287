//! A file that can be written to without being changed: the writes are kept in memory.
//!
//! redb writes to a file as it opens and repairs it, and a journal must stay exactly as it is until its migration
//! has been checked.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

#[derive(Debug)]
enum Held {
    Write { at: u64, bytes: Vec<u8> },
    Resize(u64),
}

#[derive(Clone, Debug)]
pub(super) struct CopyOnWrite(Arc<(File, Mutex<Vec<Held>>)>);

impl CopyOnWrite {
    pub fn new(file: File) -> Self {
        Self(Arc::new((file, Mutex::default())))
    }

    fn hold(&self, step: Held) -> Result<(), BackendError> {
        self.0.1.lock().push(step);
        Ok(())
    }
}

impl StorageBackend for CopyOnWrite {
    fn len(&self) -> Result<u64, BackendError> {
        let (file, held) = &*self.0;
        Ok(held.lock().iter().fold(file.metadata()?.len(), |length, step| match step {
            Held::Write { at, bytes } => length.max(at + bytes.len() as u64),
            Held::Resize(length) => *length,
        }))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let (file, held) = &*self.0;

        let end = offset.saturating_add(out.len() as u64);
        if end > self.len()? {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        let within = |position: u64| (position.clamp(offset, end) - offset) as usize;
        let (on_disk, beyond) = out.split_at_mut(within(file.metadata()?.len()));
        file.read_exact_at(on_disk, offset)?;
        beyond.fill(0);
        for step in held.lock().iter() {
            match step {
                Held::Write { at, bytes } => {
                    let overlap = &mut out[within(*at)..within(at + bytes.len() as u64)];
                    let skipped = bytes.len().min(offset.saturating_sub(*at) as usize);
                    overlap.copy_from_slice(&bytes[skipped..][..overlap.len()]);
                }
                Held::Resize(length) => out[within(*length)..].fill(0),
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.hold(Held::Resize(length))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, at: u64, bytes: &[u8]) -> Result<(), BackendError> {
        self.hold(Held::Write { at, bytes: bytes.to_vec() })
    }
}
