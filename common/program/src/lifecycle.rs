//! How a program starts and stops.

use std::ffi::c_long;
use std::fs::{self, File};
use std::io::{IsTerminal, Write};
use std::path::Path;
use std::pin::Pin;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Context;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing_subscriber::EnvFilter;

use crate::private;

/// A process that was just killed may hold the data folder for a moment more.
const LOCK_TIMEOUT: Duration = Duration::from_secs(3);
/// A freed block of this size goes back to the system at once. No budget counts what the allocator keeps for reuse,
/// and at its default of 32 MiB, large replies leave hundreds of megabytes of that.
const RETURNED_AT_ONCE_KIB: c_long = 4096;
/// For reads and writes of files, and long parsing. The allocator keeps memory for each thread, which no budget counts
/// either, and a burst would otherwise start 512.
const BLOCKING_THREADS_MAX: usize = 48;

/// Runs a program. Its new files are private, its logs go to standard error, and an error is one line and exit
/// code 1.
pub fn main(program: impl Future<Output = anyhow::Result<ExitCode>>) -> ExitCode {
    private::restrict_new_files();
    mimalloc::option_set(mimalloc::sys::mi_option_arena_purge_immediate_size, RETURNED_AT_ONCE_KIB);
    let filter =
        EnvFilter::try_from_env("TOLLMESH_LOG").unwrap_or_else(|_| EnvFilter::new("error,tollmesh=info"));
    let is_terminal = std::io::stderr().is_terminal();
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    if std::env::var("TOLLMESH_LOG_FORMAT").is_ok_and(|format| format.trim().eq_ignore_ascii_case("json")) {
        logger.json().flatten_event(true).with_span_list(false).init();
    } else {
        logger.with_ansi(is_terminal).init();
    }
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    // The usual soft limit of 1,024 open files is far below `limits.connections`.
    let _ = rlimit::increase_nofile_limit(1 << 20);

    // With one core, handing tasks between threads is all cost.
    let mut runtime = match std::thread::available_parallelism().map(usize::from) {
        Ok(1) => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    runtime.max_blocking_threads(BLOCKING_THREADS_MAX);
    let result = runtime.enable_all().build().map_err(anyhow::Error::from).and_then(|runtime| {
        let result = runtime.block_on(program);
        runtime.shutdown_background();
        result
    });
    result.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

/// Ends on SIGTERM or SIGINT, which are caught from this call on.
pub fn stop_signal() -> anyhow::Result<impl Future<Output = ()> + Send> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// A daemon's. They are caught from its making on, so make it before saying "ready".
pub struct Signals {
    stop: Pin<Box<dyn Future<Output = ()> + Send>>,
    hangup: Signal,
}

impl Signals {
    pub fn catch() -> anyhow::Result<Self> {
        // Caught, a file-size limit is a failed write like a full disk; uncaught, it kills the process.
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
        Ok(Self { stop: Box::pin(stop_signal()?), hangup: signal(SignalKind::hangup())? })
    }

    /// Ends on SIGTERM or SIGINT, and calls `reload` on each SIGHUP until then.
    pub async fn until_stop(mut self, mut reload: impl FnMut()) {
        loop {
            tokio::select! {
                () = &mut self.stop => return,
                _ = self.hangup.recv() => reload(),
            }
        }
    }
}

#[derive(clap::Args)]
pub struct Completions {
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn print<Program: clap::CommandFactory>(self) -> anyhow::Result<()> {
        let (mut program, mut script) = (Program::command(), Vec::new());
        let name = program.get_name().to_owned();
        clap_complete::generate(self.shell, &mut program, name, &mut script);
        Ok(std::io::stdout().write_all(&script)?)
    }
}

/// Makes the data folder, or makes an existing one private, and keeps other processes out of it while the file is open.
pub async fn lock_folder(folder: &Path) -> anyhow::Result<File> {
    let context = || format!("data_dir {} cannot be used", folder.display());
    fs::create_dir_all(folder).with_context(context)?;
    let lock = File::create(folder.join("lock")).with_context(context)?;
    let began = Instant::now();
    while let Err(error) = lock.try_lock() {
        anyhow::ensure!(
            began.elapsed() < LOCK_TIMEOUT,
            "data_dir {} is in use by another process: {error}",
            folder.display()
        );
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    // A volume may belong to another user, or have no permissions at all, and that is no reason not to serve.
    if let Err(error) = private::restrict_data_folder(folder) {
        tracing::warn!("data_dir {} could not be made private: {error}", folder.display());
    }
    Ok(lock)
}
