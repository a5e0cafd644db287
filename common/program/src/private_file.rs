//! Creates files and folders that only their owner can read.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write as _};
use std::path::Path;

/// Folders that exist already keep their permissions.
pub fn create_folders(folder: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)
}

/// Options for writing. The caller says whether the file may exist.
pub fn options() -> OpenOptions {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true);
    options
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| *folder != "").unwrap_or(".".as_ref())
}

/// Opens the file whose lock guards `path`, which cannot hold one itself because it gets replaced.
pub fn lock_file(path: &Path) -> io::Result<File> {
    create_folders(folder_of(path))?;
    options().create(true).open(path.with_added_extension("lock"))
}

/// Makes `line` the file's whole content, atomically and durably. The caller holds its lock.
pub fn replace(path: &Path, line: &str) -> io::Result<()> {
    let draft = path.with_added_extension("new");
    let mut file = options().create(true).truncate(true).open(&draft)?;
    writeln!(file, "{line}")?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    File::open(folder_of(path))?.sync_all()
}
