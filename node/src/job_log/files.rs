//! The job log's files. Each is named by the time at which it was begun, and old ones are removed whole.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tollmesh_core::time::Timestamp;
use tollmesh_program::private_file;

const KEPT_FOR: Duration = Duration::from_secs(30 * 86_400);
/// About 70 million jobs. Past it the oldest files go early.
const BYTES_MAX: u64 = 4 << 30;
/// No line is added to a file that is older or larger than these.
pub const FILE_SPAN: Duration = Duration::from_secs(3600);
const FILE_BYTES_MAX: u64 = 64 << 20;

/// Oldest first. A folder that is not there has none.
pub fn list(folder: &Path) -> io::Result<Vec<(Timestamp, PathBuf)>> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut files = Vec::new();
    for entry in entries {
        let entry = entry?;
        let millis = entry.file_name().to_str().and_then(|name| name.strip_suffix(".log")?.parse().ok());
        files.extend(millis.map(|millis| (Timestamp::from_millis(millis), entry.path())));
    }
    files.sort();
    Ok(files)
}

fn prune(folder: &Path, now: Timestamp, bytes_max: u64) -> io::Result<()> {
    let mut bytes = 0;
    for (begun, path) in list(folder)?.into_iter().rev() {
        bytes += fs::metadata(&path)?.len();
        if now.since(begun) > KEPT_FOR + FILE_SPAN || bytes > bytes_max {
            fs::remove_file(path)?;
        }
    }
    Ok(())
}

pub struct Writer {
    folder: PathBuf,
    /// When it was begun, and its size.
    open: Option<(File, Timestamp, u64)>,
}

impl Writer {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, open: None }
    }

    /// With no `lines`, it only removes old files. After a failure it begins a new file.
    pub fn append(&mut self, lines: &[u8], now: Timestamp) -> io::Result<()> {
        let open = self
            .open
            .take()
            .filter(|(_, begun, size)| now.since(*begun) < FILE_SPAN && *size < FILE_BYTES_MAX);
        let (mut file, begun, size) = match open {
            Some(open) => open,
            None => {
                prune(&self.folder, now, BYTES_MAX)?;
                if lines.is_empty() {
                    return Ok(());
                }
                private_file::create_folders(&self.folder)?;
                let path = self.folder.join(format!("{}.log", now.millis()));
                (private_file::options().create(true).append(true).open(path)?, now, 0)
            }
        };
        file.write_all(lines)?;
        self.open = Some((file, begun, size + lines.len() as u64));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_go_after_30_days_or_when_there_are_too_many_bytes() {
        let folder = tempfile::tempdir().unwrap();
        let (mut writer, day) = (Writer::new(folder.path().join("jobs")), Timestamp::start_of_day);
        let days =
            || Vec::from_iter(list(&folder.path().join("jobs")).unwrap().iter().map(|file| file.0.day()));
        for number in [100, 100, 101, 130] {
            writer.append(b"line\n", day(number)).unwrap();
        }
        assert_eq!(days(), [100, 101, 130]);
        writer.append(b"", day(131)).unwrap();
        assert_eq!(days(), [101, 130]);
        prune(&folder.path().join("jobs"), day(131), 9).unwrap();
        assert_eq!(days(), [130]);
    }
}
