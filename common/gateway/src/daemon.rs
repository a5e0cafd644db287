//! What the daemons' command lines have in common.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use tokio::signal::unix::{SignalKind, signal};
use tollmesh_core::payment::MoneyKind;
use tracing_subscriber::EnvFilter;

use crate::config::{Config, ConfigFile, parse_socket_address};

#[derive(clap::Args)]
pub struct RunArgs {
    /// The TOML config file
    #[arg(long, value_name = "FILE")]
    pub config: PathBuf,
    /// Listen here, whatever the config says
    #[arg(long, value_name = "ADDR", value_parser = parse_socket_address)]
    pub listen: Option<SocketAddr>,
    /// Keep the journal and the cache here, whatever the config says
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// Print one line of JSON once ready
    #[arg(long)]
    pub json: bool,
}

impl RunArgs {
    /// `own_tables` are left for the daemon to read from the file.
    pub fn load(&self, own_tables: &[&str]) -> anyhow::Result<(ConfigFile, Config, MoneyKind)> {
        let (file, config) = self.read(own_tables)?;
        let kind = config.check(&file)?;
        Ok((file, config, kind))
    }

    /// The same, with nothing checked yet.
    pub fn read(&self, own_tables: &[&str]) -> anyhow::Result<(ConfigFile, Config)> {
        let file = ConfigFile::open(&self.config)?;
        let mut config = Config::read(&file, own_tables)?;
        config.listen = self.listen.unwrap_or(config.listen);
        config.data_dir = self.data_dir.clone().unwrap_or(config.data_dir);
        Ok((file, config))
    }
}

/// Runs a program: logs to standard error, and an error as one line and exit code 1.
pub fn main(program: impl Future<Output = anyhow::Result<ExitCode>>) -> ExitCode {
    let filter =
        EnvFilter::try_from_env("TOLLMESH_LOG").unwrap_or_else(|_| EnvFilter::new("error,tollmesh=info"));
    let is_terminal = std::io::stderr().is_terminal();
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(is_terminal)
        .init();
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    // The usual soft limit of 1,024 open files is far below `limits.connections`.
    let _ = rlimit::increase_nofile_limit(1 << 20);

    // With one core, handing tasks between threads is all cost.
    let mut runtime = match std::thread::available_parallelism().map(usize::from) {
        Ok(1) => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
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

/// Ends on SIGTERM or SIGINT. They are caught from this call on, so make it before saying "ready".
pub fn stop_signal() -> anyhow::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // Caught, a file-size limit is a failed write like a full disk; uncaught, it kills the process.
    drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
