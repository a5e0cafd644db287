//! Power cuts, and kills at a chosen step, through a library that is preloaded into a daemon.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::{Daemon, repository, run};

const SECTOR: usize = 512;

pub struct DiskFaults(TempDir);

impl DiskFaults {
    pub async fn build() -> Self {
        let faults = Self(TempDir::with_prefix("tollmesh-faults-").expect("a temporary folder"));
        let mut compiler = Command::new("cc");
        compiler.args(["-shared", "-fPIC", "-Wall", "-Werror", "-o"]).arg(faults.library());
        let built = run(compiler.arg(repository().join("tests/src/disk_faults.c"))).await;
        assert!(built.status.success(), "{built:?}");
        fs::create_dir(faults.platter()).expect("the platter's folder");
        faults
    }

    fn library(&self) -> PathBuf {
        self.0.path().join("disk_faults.so")
    }

    /// Has each file as of its last `fsync`, under the number of its inode.
    fn platter(&self) -> PathBuf {
        self.0.path().join("platter")
    }

    /// Its next start is killed just before its `step`th `fsync` or rename. Set `DISK_FAULTS_KILL_AT` to 0 to end that.
    pub fn kill_at(&self, daemon: &mut Daemon, step: usize) {
        daemon.set_variable("LD_PRELOAD", self.library().display());
        daemon.set_variable("DISK_FAULTS_KILL_AT", step);
    }

    /// Prepares a daemon that has never been started for [`Self::cut_power`].
    pub fn watch(&self, daemon: &mut Daemon) {
        daemon.set_variable("LD_PRELOAD", self.library().display());
        daemon.set_variable("DISK_FAULTS_PLATTER", self.platter().display());
    }

    /// Kills it, and leaves each of its journal's files as it was last synced, but for the later sectors that
    /// `survives` picks. Files' names and lengths are left as they are. Returns how many sectors were lost.
    pub fn cut_power(&self, daemon: &mut Daemon, mut survives: impl FnMut() -> bool) -> usize {
        daemon.kill();
        let mut lost = 0;
        for (path, mut bytes) in daemon.journal_files() {
            let inode = path.metadata().expect("a file").ino();
            let kept = self.platter().join(inode.to_string());
            let mut synced = fs::read(&kept).unwrap_or_default();
            synced.resize(bytes.len(), 0);
            for (sector, old) in bytes.chunks_mut(SECTOR).zip(synced.chunks(SECTOR)) {
                if sector != old && !survives() {
                    sector.copy_from_slice(old);
                    lost += 1;
                }
            }
            // What is left is all on the platter now. Trailing zeros stay a hole, which is quick to copy.
            let used =
                bytes.chunks(SECTOR).rposition(|sector| sector != [0; SECTOR]).map_or(0, |last| last + 1);
            for file in [&path, &kept] {
                fs::write(file, &bytes[..bytes.len().min(used * SECTOR)]).expect("writing a file");
                let file = fs::File::options().write(true).open(file).expect("a file");
                file.set_len(bytes.len() as u64).expect("setting its length");
            }
            // It may be pinned already.
            let _ = fs::hard_link(&path, self.platter().join(format!("pin-{inode}")));
        }
        lost
    }
}
