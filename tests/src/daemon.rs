//! A real daemon in a folder of its own, which can be killed and started again on the same port and data.

use std::fmt::Display;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::{Client, Finished, FrozenClock, Port, Postgres, Process, binary};

#[derive(Clone, Copy, Debug)]
pub enum Program {
    Node,
    Coordinator,
    Debate,
    /// `tollmesh dev`
    Dev,
}

impl Program {
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Node => ("tollmesh-node", "run"),
            Self::Coordinator => ("tollmesh-coordinator", "run"),
            Self::Debate => ("tollmesh-debate", "run"),
            Self::Dev => ("tollmesh", "dev"),
        }
    }
}

/// Dereferences to a [`Client`] of itself.
pub struct Daemon {
    // First, so that it ends before its port and folder are given up.
    process: Option<Process>,
    program: Program,
    arguments: Vec<String>,
    environment: Vec<(&'static str, String)>,
    open_files_max: Option<u32>,
    client: Client,
    port: Port,
    folder: TempDir,
    /// Its own, when `TOLLMESH_TEST_POSTGRES` is set and the test names no database.
    database: Option<Postgres>,
    /// The line that it printed when it was last ready.
    pub ready: Value,
}

impl Daemon {
    /// A daemon that has not been started. `config` is a [`crate::Config`] or a file's text.
    pub fn new(program: Program, config: impl Display) -> Self {
        let port = Port::reserve();
        let daemon = Self {
            process: None,
            program,
            arguments: Vec::new(),
            environment: Vec::new(),
            open_files_max: None,
            client: Client::new(&port.url()),
            port,
            folder: TempDir::with_prefix("tollmesh-").expect("a temporary folder"),
            database: None,
            ready: Value::Null,
        };
        daemon.configure(config);
        daemon
    }

    /// A daemon that is ready to serve.
    pub async fn run(program: Program, config: impl Display) -> Self {
        let mut daemon = Self::new(program, config);
        daemon.start().await;
        daemon
    }

    /// Adds to the command line of every later start.
    #[must_use]
    pub fn with_arguments(mut self, arguments: &[&str]) -> Self {
        self.arguments.extend(arguments.iter().map(|&argument| argument.to_owned()));
        self
    }

    /// Lowers the limit on open files for every later start.
    #[must_use]
    pub fn with_open_files(self, count: u32) -> Self {
        Self { open_files_max: Some(count), ..self }
    }

    /// From its next start on, the daemon's wall clock stands still at this time.
    pub fn freeze_clock(&mut self, clock: FrozenClock) {
        self.environment.extend(clock.environment());
    }

    /// From its next start on, its wall clock is off by the offset that [`Self::shift_clock`] last gave.
    pub fn with_shifting_clock(mut self) -> Self {
        self.shift_clock(0);
        let file = self.folder().join("clock").display().to_string();
        let frozen = FrozenClock { unix_time: 0 }.environment();
        self.environment.extend(frozen.into_iter().filter(|(name, _)| *name != "FAKETIME"));
        self.environment.extend([("FAKETIME_TIMESTAMP_FILE", file), ("FAKETIME_NO_CACHE", "1".into())]);
        self
    }

    pub fn shift_clock(&self, seconds: i64) {
        let draft = self.folder().join("clock.new");
        std::fs::write(&draft, format!("{seconds:+}")).expect("writing the offset");
        std::fs::rename(draft, self.folder().join("clock")).expect("replacing the offset");
    }

    /// Sets a variable for its later starts. `LD_PRELOAD` is added to.
    pub fn set_variable(&mut self, name: &'static str, value: impl Display) {
        let before = self.environment.iter().rfind(|(set, _)| *set == name && name == "LD_PRELOAD");
        let value = before.map_or_else(|| value.to_string(), |(_, before)| format!("{before}:{value}"));
        self.environment.push((name, value));
    }

    /// Replaces the config file, for the next start.
    pub fn configure(&self, config: impl Display) {
        std::fs::write(self.config_file(), config.to_string()).expect("writing the config");
    }

    /// Holds the config file and the data, and is the daemon's working directory.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn config_file(&self) -> PathBuf {
        self.folder().join("tollmesh.toml")
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder().join("data")
    }

    pub fn journal_folder(&self) -> PathBuf {
        self.data_dir().join("journal")
    }

    /// Each of the journal's files, with its contents.
    pub fn journal_files(&self) -> std::collections::BTreeMap<PathBuf, Vec<u8>> {
        let (mut files, mut paths) = (std::collections::BTreeMap::new(), vec![self.journal_folder()]);
        while let Some(path) = paths.pop() {
            match std::fs::read_dir(&path) {
                Ok(folder) => paths.extend(folder.map(|entry| entry.unwrap().path())),
                // A running daemon may have removed it meanwhile.
                Err(_) => files.extend(std::fs::read(&path).ok().map(|bytes| (path, bytes))),
            }
        }
        assert!(!files.is_empty(), "the journal has no files");
        files
    }

    /// All that the journal's files hold, to search for what must not be there.
    pub fn journal_text(&self) -> String {
        let bytes: Vec<u8> = self.journal_files().into_values().flatten().filter(|byte| *byte != 0).collect();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    pub fn port(&self) -> &Port {
        &self.port
    }

    /// The command line that starts it, but for `--json`.
    pub fn command(&self) -> Command {
        let (name, verb) = self.program.words();
        // With SIGXFSZ ignored, a write past a file-size limit fails as one to a full disk does.
        let mut command = Command::new("sh");
        let ulimit = self.open_files_max.map(|count| format!("ulimit -n {count}; ")).unwrap_or_default();
        command.args(["-c", &format!(r#"{ulimit}trap '' XFSZ; exec "$0" "$@""#)]).arg(binary(name)).arg(verb);
        command.arg("--config").arg(self.config_file()).arg("--data-dir").arg(self.data_dir());
        command.arg("--listen").arg(self.port.address().to_string());
        command.args(&self.arguments).current_dir(self.folder());
        command.envs(self.environment.iter().cloned());
        command
    }

    /// Starts it, and returns once it is ready or has ended.
    pub async fn try_start(&mut self) -> Result<(), Finished> {
        assert!(self.process.is_none(), "the daemon is already running");
        let mut command = self.command();
        if std::env::var_os("TOLLMESH_TEST_POSTGRES").is_some()
            && !self.arguments.contains(&"--database-url".into())
        {
            if self.database.is_none() {
                self.database = Some(Postgres::start().await);
            }
            command.args(self.database.iter().flat_map(|database| ["--database-url".into(), database.url()]));
        }
        let mut process = Process::spawn(command.arg("--json"));
        let Some(line) = process.first_line().await else {
            return Err(process.finish().await);
        };
        self.ready = serde_json::from_str(&line).unwrap_or_else(|error| panic!("{error} in {line:?}"));
        // A new client has no connections to the process that was here before.
        self.client = Client::new(&self.port.url());
        self.process = Some(process);
        Ok(())
    }

    pub async fn start(&mut self) {
        if let Err(ended) = self.try_start().await {
            panic!("{:?} did not start ({}):\n{}", self.program, ended.status, ended.stderr);
        }
    }

    /// Starts a daemon that must refuse to run.
    pub async fn refusal(&mut self) -> Finished {
        self.try_start().await.expect_err("the daemon should have refused to start")
    }

    /// `kill -9`. Returns the log of the life that it ended.
    pub fn kill(&mut self) -> String {
        let mut process = self.process.take().expect("a running daemon");
        assert!(!process.has_ended(), "the daemon had died by itself");
        process.kill();
        process.stderr()
    }

    /// `kill -9`, then a start.
    pub async fn crash_and_restart(&mut self) {
        self.kill();
        self.start().await;
    }

    /// SIGTERM, which must end it with success.
    pub async fn stop(&mut self) -> Finished {
        let mut process = self.process.take().expect("a running daemon");
        process.signal("TERM");
        let ended = process.finish().await;
        assert!(ended.status.success(), "SIGTERM ended the daemon with {}", ended.status);
        ended
    }

    /// Such as `STOP` or `CONT`.
    pub fn signal(&mut self, name: &str) {
        self.process.as_mut().expect("a running daemon").signal(name);
    }

    pub async fn freeze(&mut self) {
        self.process.as_mut().expect("a running daemon").freeze().await;
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().expect("a running daemon")
    }

    /// What the running process has logged.
    pub fn log(&self) -> String {
        self.process().stderr()
    }

    /// Until its next start, every write of the daemon's past `bytes` into a file fails.
    pub fn limit_file_size(&self, bytes: u64) {
        let mut prlimit = Command::new("prlimit");
        prlimit.arg(format!("--pid={}", self.process().id())).arg(format!("--fsize={bytes}:"));
        assert!(prlimit.status().expect("prlimit, from util-linux").success());
    }
}

impl Deref for Daemon {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
