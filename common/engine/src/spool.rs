//! A temporary file for a body that has no room in memory. It has no name, so even a crash leaves nothing behind.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

#[derive(Clone)]
pub(super) struct SpoolFile {
    file: Arc<File>,
    size: usize,
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(io::Error::other)?
}

impl SpoolFile {
    pub async fn create(folder: PathBuf) -> io::Result<Self> {
        Ok(Self { file: Arc::new(blocking(|| tempfile::tempfile_in(folder)).await?), size: 0 })
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// After an error it still has all that was appended before.
    pub async fn append(&mut self, bytes: Bytes) -> io::Result<()> {
        let (file, offset, count) = (self.file.clone(), self.size as u64, bytes.len());
        blocking(move || file.write_all_at(&bytes, offset)).await?;
        self.size += count;
        Ok(())
    }

    pub async fn read(&self, range: Range<usize>) -> io::Result<Bytes> {
        let (file, mut bytes) = (self.file.clone(), vec![0; range.len()]);
        blocking(move || file.read_exact_at(&mut bytes, range.start as u64).map(|()| bytes.into())).await
    }
}
