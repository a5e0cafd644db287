//! `tollmesh exec`: runs one command behind a proxy that pays.

use std::env;
use std::ffi::OsString;
use std::io::{self, IsTerminal as _};
use std::net::Ipv4Addr;
use std::os::unix::process::ExitStatusExt as _;
use std::process::{ExitCode, ExitStatus};

use rustix::fs::Mode;
use rustix::process::{Pid, Signal, kill_process, umask};
use tokio::net::TcpListener;
use tokio::process::{Child, Command};
use tokio::signal::unix::{SignalKind, signal};

use super::{Options, RunningProxy};
use crate::paying::note;

/// Programs differ in the case that they read.
const PROXY_VARIABLES: [&str; 5] =
    ["http_proxy", "HTTP_PROXY", "https_proxy", "HTTPS_PROXY", "TOLLMESH_PROXY"];

#[derive(clap::Args)]
#[command(
    after_help = "The exit code is the command's; 127 if it is not found, and 126 if it cannot be run."
)]
#[command(mut_arg("budget", |budget| budget.help("The most that the command may spend [default: 1]")))]
pub struct Args {
    /// The program and its arguments. It finds the proxy in HTTP_PROXY, HTTPS_PROXY and TOLLMESH_PROXY
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
    #[command(flatten)]
    options: Options,
}

/// The user's own mask, which `tollmesh` replaces as it starts.
pub fn current_umask() -> Mode {
    let mask = umask(Mode::RWXG | Mode::RWXO);
    umask(mask);
    mask
}

pub async fn run(args: Args, users_umask: Mode) -> anyhow::Result<ExitCode> {
    let running =
        RunningProxy::start(args.options, TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?, false)?;
    let mut command = Command::new(&args.command[0]);
    command.args(&args.command[1..]).envs(PROXY_VARIABLES.map(|name| (name, running.url())));
    // With the key, the command could spend past the budget.
    command.env("NODE_USE_ENV_PROXY", "1").env_remove("TOLLMESH_BALANCE_KEY");
    for name in ["no_proxy", "NO_PROXY"] {
        if env::var(name).is_ok_and(|hosts| hosts.trim() == "*") {
            command.env_remove(name);
        }
    }
    // The command inherits it. The files that we write from here on are made private one by one.
    umask(users_umask);
    let code = match supervise(&mut command).await {
        Ok(status) => status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1),
        Err(error) => {
            note(&format!("error: {} cannot be run: {error}", args.command[0].display()));
            if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 }
        }
    };
    running.stop().await;
    Ok(u8::try_from(code).map_or(ExitCode::FAILURE, ExitCode::from))
}

/// Signals go on to the command, and the proxy stays up until that has ended.
async fn supervise(command: &mut Command) -> io::Result<ExitStatus> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut child = command.spawn()?;
    // A terminal sends its Ctrl-C to the command too.
    let has_terminal = io::stdin().is_terminal() || io::stderr().is_terminal();
    loop {
        tokio::select! {
            status = child.wait() => return status,
            _ = terminate.recv() => pass_on(&child, Signal::TERM),
            _ = interrupt.recv(), if !has_terminal => pass_on(&child, Signal::INT),
        }
    }
}

fn pass_on(child: &Child, signal: Signal) {
    if let Some(id) = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
        let _ = kill_process(id, signal);
    }
}
