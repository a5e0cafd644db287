//! Keeping our files from the machine's other users.

use std::fs::{self, DirEntry, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rustix::fs::Mode;

/// The permission bits of a file's group, and of everybody else.
const OTHERS: u32 = 0o077;
/// What the daemons keep in a data folder: whole names, and the starts of names.
const OWN_NAMES: [&str; 8] =
    ["acme", "admin.sock", "backup.part", "cache", "jobs", "lock", "node.key", "sealing.key"];
const OWN_PREFIXES: [&str; 3] = ["journal", "debate.redb", "debate.moved"];
/// Where `tollmesh dev` keeps further data folders, each of which is made private as it is opened.
const NESTED_DATA_FOLDERS: [&str; 2] = ["debate", "nodes"];

/// Makes every file and folder that this process creates from now on private, whichever library creates it.
pub(crate) fn restrict_new_files() {
    rustix::process::umask(Mode::RWXG | Mode::RWXO);
}

/// Makes private what is in a data folder already. The folder itself is changed only if it holds nothing
/// else, since `data_dir` may name a place that has other uses, such as a home folder.
pub(crate) fn restrict_data_folder(folder: &Path) -> io::Result<()> {
    let mut is_shared = false;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if OWN_NAMES.contains(&&name[..]) || OWN_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) {
            restrict_tree(&entry)?;
        } else if !NESTED_DATA_FOLDERS.contains(&&name[..]) {
            is_shared = true;
        }
    }
    if is_shared { Ok(()) } else { restrict(folder) }
}

/// Follows no symbolic link, which could lead to somebody else's files.
fn restrict_tree(entry: &DirEntry) -> io::Result<()> {
    let kind = entry.file_type()?;
    if !kind.is_symlink() {
        restrict(&entry.path())?;
    }
    if kind.is_dir() {
        fs::read_dir(entry.path())?.try_for_each(|inner| restrict_tree(&inner?))?;
    }
    Ok(())
}

fn restrict(path: &Path) -> io::Result<()> {
    let mode = fs::metadata(path)?.permissions().mode();
    if mode & OTHERS == 0 {
        Ok(())
    } else {
        fs::set_permissions(path, Permissions::from_mode(mode & !OTHERS))
    }
}
