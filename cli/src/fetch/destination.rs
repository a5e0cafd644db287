//! Where `fetch` writes. A regular file is replaced only once the whole command has succeeded.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// As many as Linux follows.
const SYMLINKS_MAX: usize = 40;

pub enum Destination {
    /// Standard output, a pipe or a device, none of which can be replaced.
    Stream(Box<dyn Write + Send>),
    /// The draft is made at the first write, so that a command which is interrupted earlier leaves nothing.
    File { path: PathBuf, draft: Option<NamedTempFile> },
}

impl Destination {
    pub fn stdout() -> Self {
        Self::Stream(Box::new(io::stdout()))
    }

    /// Fails if `path` could not be written, and changes nothing.
    pub fn open(path: &Path) -> io::Result<Self> {
        let Some(path) = regular_file(path)? else {
            return Ok(Self::Stream(Box::new(OpenOptions::new().append(true).open(path)?)));
        };
        if path.exists() {
            OpenOptions::new().write(true).open(&path)?;
        }
        draft_for(&path)?;
        Ok(Self::File { path, draft: None })
    }

    /// Puts what was written in the file's place.
    pub fn commit(self) -> io::Result<()> {
        let Self::File { path, draft } = self else { return Ok(()) };
        let draft = draft.map_or_else(|| draft_for(&path), Ok)?;
        if let Ok(old) = fs::metadata(&path) {
            draft.as_file().set_permissions(old.permissions())?;
        }
        draft.as_file().sync_all()?;
        match draft.persist(&path) {
            Ok(_) => Ok(()),
            // A file that is a mount point, or is in a read-only folder, can be written but not replaced.
            Err(failed) => io::copy(&mut failed.file.reopen()?, &mut File::create(&path)?).map(drop),
        }
    }

    /// Leaves the file as it was, and returns the name under which what was written is kept instead.
    pub fn keep_aside(self) -> Option<PathBuf> {
        let Self::File { draft, .. } = self else { return None };
        draft?.into_temp_path().keep().ok()
    }

    fn writer(&mut self) -> io::Result<&mut dyn Write> {
        Ok(match self {
            Self::Stream(stream) => stream,
            Self::File { draft: Some(draft), .. } => draft,
            Self::File { path, draft } => draft.insert(draft_for(path)?),
        })
    }
}

impl Write for Destination {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer()?.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer()?.flush()
    }
}

/// Follows symbolic links to the regular file that `path` names, which need not exist yet.
fn regular_file(path: &Path) -> io::Result<Option<PathBuf>> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..SYMLINKS_MAX {
        let folder = path.parent().unwrap_or(&path).canonicalize()?;
        // `/dev/stdout` leads here. It names an open descriptor, even if that is a file's.
        if folder.starts_with("/proc") || folder == Path::new("/dev/fd") {
            return Ok(None);
        }
        match fs::symlink_metadata(&path) {
            Ok(found) if found.is_symlink() => path = folder.join(fs::read_link(&path)?),
            Ok(found) => return Ok(found.is_file().then_some(path)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok((!path.as_os_str().as_encoded_bytes().ends_with(b"/")).then_some(path));
            }
            Err(error) => return Err(error),
        }
    }
    Err(io::Error::other("it leads through too many symbolic links"))
}

/// A private temporary file, beside `path` so that renaming it is atomic.
fn draft_for(path: &Path) -> io::Result<NamedTempFile> {
    let mut builder = tempfile::Builder::new();
    builder.prefix("tollmesh-").suffix(".partial");
    match builder.tempfile_in(path.parent().unwrap_or(path)) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied && path.exists() => builder.tempfile(),
        made => made,
    }
}
