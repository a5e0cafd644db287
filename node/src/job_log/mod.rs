//! The owner's record of what left its address: each job's time, id, host, port and bytes, and nothing of its content.

pub mod files;
pub mod line;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tollmesh_core::node::NodeId;
use tollmesh_core::outbound::Origin;
use tollmesh_core::run::RunId;
use tollmesh_core::time::Timestamp;

use self::files::{FILE_SPAN, Writer};
use self::line::Line;

/// Lines are gathered for this long, so that a busy node makes few writes.
const GATHER_TIME: Duration = Duration::from_millis(200);
/// While a disk is this far behind, further lines are lost.
const PENDING_BYTES_MAX: usize = 16 << 20;

/// Nodes may share a data folder, so each has a log of its own there.
pub fn folder(data_dir: &Path, node: NodeId) -> PathBuf {
    data_dir.join("jobs").join(node.to_string())
}

pub struct JobLog {
    pending: Mutex<Vec<u8>>,
    has_lines: Notify,
    next_number: AtomicU64,
    writer: Mutex<Writer>,
    folder: PathBuf,
}

impl JobLog {
    pub fn start(folder: PathBuf) -> Arc<Self> {
        let log = Arc::new(Self {
            pending: Mutex::default(),
            has_lines: Notify::new(),
            next_number: AtomicU64::new(0),
            writer: Mutex::new(Writer::new(folder.clone())),
            folder,
        });
        tokio::spawn(log.clone().keep_writing());
        log
    }

    async fn keep_writing(self: Arc<Self>) {
        let mut was_failing = false;
        loop {
            let written = self.flush().await;
            if let Some(error) = written.as_ref().err().filter(|_| !was_failing) {
                tracing::error!(
                    "jobs are not logged, since {} cannot be written: {error}",
                    self.folder.display()
                );
            }
            was_failing = written.is_err();
            // An idle node still removes its old files.
            let _ = timeout(FILE_SPAN, self.has_lines.notified()).await;
            sleep(GATHER_TIME).await;
        }
    }

    pub async fn flush(self: &Arc<Self>) -> std::io::Result<()> {
        let log = self.clone();
        let writing = tokio::task::spawn_blocking(move || {
            let mut writer = log.writer.lock();
            let lines = std::mem::take(&mut *log.pending.lock());
            writer.append(&lines, Timestamp::now())
        });
        writing.await?
    }

    pub fn begin(&self, kind: &'static str, run: RunId, origin: &Origin) -> LogEntry<'_> {
        let (time, number) = (Timestamp::now(), self.next_number.fetch_add(1, Relaxed));
        let (host, port) = (origin.host.to_string(), origin.port);
        let line = Line { time, number, run, kind, host, port, sent: 0, received: 0 };
        LogEntry { log: self, line, is_written: false }
    }
}

/// One job, which is logged when this is dropped, however the job ends.
pub struct LogEntry<'a> {
    log: &'a JobLog,
    /// Its bytes are those that have not been written yet.
    pub line: Line,
    is_written: bool,
}

impl LogEntry<'_> {
    /// Logs the job so far, so that one which lasts can be found meanwhile, and after a crash.
    pub fn write(&mut self) {
        if self.is_written && (self.line.sent, self.line.received) == (0, 0) {
            return;
        }
        let mut pending = self.log.pending.lock();
        if pending.is_empty() {
            self.log.has_lines.notify_one();
        }
        if pending.len() < PENDING_BYTES_MAX {
            writeln!(pending, "{}", self.line).expect("a line can be written to memory");
        }
        (self.is_written, self.line.sent, self.line.received) = (true, 0, 0);
    }

    /// Logs this job, and goes on as the next one on the same connection.
    pub fn begin_next(&mut self, run: RunId) {
        self.write();
        (self.line.time, self.line.number) = (Timestamp::now(), self.log.next_number.fetch_add(1, Relaxed));
        (self.line.run, self.is_written) = (run, false);
    }
}

impl Drop for LogEntry<'_> {
    fn drop(&mut self) {
        self.write();
    }
}
