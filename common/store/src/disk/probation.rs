//! A file whose writes are held back until its contents have been accepted.
//!
//! redb writes to a file as it opens and repairs it. A file that then proves damaged, or not ours to
//! open, must be left exactly as it was found.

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
    Sync,
}

#[derive(Clone, Debug)]
pub(super) struct Probation(Arc<(File, Mutex<Option<Vec<Held>>>)>);

impl Probation {
    pub fn new(file: File) -> Self {
        Self(Arc::new((file, Mutex::new(Some(Vec::new())))))
    }

    /// Carries out what was held back, in order, and holds back nothing more.
    pub fn end(&self) -> io::Result<()> {
        let (file, held) = &*self.0;
        let mut held = held.lock();
        for step in held.iter().flatten() {
            match step {
                Held::Write { at, bytes } => file.write_all_at(bytes, *at)?,
                Held::Resize(length) => file.set_len(*length)?,
                Held::Sync => file.sync_data()?,
            }
        }
        *held = None;
        Ok(())
    }

    fn hold_or(
        &self,
        step: impl FnOnce() -> Held,
        act: impl FnOnce(&File) -> io::Result<()>,
    ) -> Result<(), BackendError> {
        if let Some(held) = &mut *self.0.1.lock() {
            held.push(step());
            return Ok(());
        }
        Ok(act(&self.0.0)?)
    }
}

impl StorageBackend for Probation {
    fn len(&self) -> Result<u64, BackendError> {
        let (file, held) = &*self.0;
        Ok(held.lock().iter().flatten().fold(file.metadata()?.len(), |length, step| match step {
            Held::Write { at, bytes } => length.max(at + bytes.len() as u64),
            Held::Resize(length) => *length,
            Held::Sync => length,
        }))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let (file, held) = &*self.0;
        if held.lock().is_none() {
            return Ok(file.read_exact_at(out, offset)?);
        }
        let end = offset.saturating_add(out.len() as u64);
        if end > self.len()? {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        let within = |position: u64| (position.clamp(offset, end) - offset) as usize;
        let (on_disk, beyond) = out.split_at_mut(within(file.metadata()?.len()));
        file.read_exact_at(on_disk, offset)?;
        beyond.fill(0);
        for step in held.lock().iter().flatten() {
            match step {
                Held::Write { at, bytes } => {
                    let overlap = &mut out[within(*at)..within(at + bytes.len() as u64)];
                    let skipped = bytes.len().min(offset.saturating_sub(*at) as usize);
                    overlap.copy_from_slice(&bytes[skipped..][..overlap.len()]);
                }
                Held::Resize(length) => out[within(*length)..].fill(0),
                Held::Sync => {}
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.hold_or(|| Held::Resize(length), |file| file.set_len(length))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.hold_or(|| Held::Sync, File::sync_data)
    }

    fn write(&self, at: u64, bytes: &[u8]) -> Result<(), BackendError> {
        self.hold_or(|| Held::Write { at, bytes: bytes.to_vec() }, |file| file.write_all_at(bytes, at))
    }
}
