//! Child processes whose output is kept, and which never outlive their test.

use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use serde_json::Value;

use crate::{FrozenClock, eventually};

/// The root of the checkout.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the workspace folder")
}

/// One of our programs: from `TOLLMESH_BIN_DIR`, else from the build that holds this test.
pub fn binary(name: &str) -> PathBuf {
    let folder = std::env::var_os("TOLLMESH_BIN_DIR").map(PathBuf::from).unwrap_or_else(|| {
        let test = std::env::current_exe().expect("the test's own path");
        test.ancestors().nth(2).expect("the build folder").to_owned()
    });
    let path = folder.join(name);
    assert!(path.exists(), "{} is missing: run `cargo build --workspace` first", path.display());
    path
}

/// A command that runs a JavaScript file, given by its path in the repository.
pub fn node_script(path: &str) -> Command {
    assert!(repository().join("node_modules").exists(), "npm's packages are missing: run scripts/setup");
    let mut command = Command::new("node");
    command.arg(repository().join(path));
    command
}

/// A command that runs a Python file, given by its path in the repository.
pub fn python_script(path: &str) -> Command {
    let python = repository().join(".venv/bin/python");
    assert!(python.exists(), "Python's packages are missing: run scripts/setup");
    let mut command = Command::new(python);
    // The packages are installed uncompiled, and compiling them on every run would take seconds.
    command.env_remove("PYTHONDONTWRITEBYTECODE");
    command.arg(repository().join(path));
    command
}

/// Runs a command to its end.
pub async fn run(command: &mut Command) -> Finished {
    Process::spawn(command).finish().await
}

/// What a process left behind.
#[derive(Debug)]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// The standard output of a process that must have succeeded, as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        assert!(self.status.success(), "{}\n{}\n{}", self.status, self.stdout, self.stderr);
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error} in {self:?}"))
    }

    /// Asserts an orderly failure, as opposed to a panic or a signal, whose message has all of `words`.
    #[track_caller]
    pub fn assert_failed_with(&self, words: &[&str]) {
        assert!(!matches!(self.status.code(), None | Some(0 | 101)), "not an orderly failure: {self:?}");
        assert!(!self.stderr.contains("panicked"), "{}", self.stderr);
        for word in words {
            assert!(self.stderr.contains(word), "no {word:?} in: {}", self.stderr);
        }
    }
}

struct Capture {
    text: Arc<Mutex<String>>,
    reader: JoinHandle<()>,
}

impl Capture {
    fn of(pipe: impl Read + Send + 'static) -> Self {
        let text = Arc::new(Mutex::new(String::new()));
        let sink = text.clone();
        let reader = std::thread::spawn(move || {
            let (mut pipe, mut line) = (BufReader::new(pipe), Vec::new());
            while pipe.read_until(b'\n', &mut line).is_ok_and(|length| length > 0) {
                sink.lock().push_str(&String::from_utf8_lossy(&line));
                line.clear();
            }
        });
        Self { text, reader }
    }
}

/// A running program. Dropping it kills it, and shows the end of its log if the test is failing.
pub struct Process {
    child: Child,
    stdout: Capture,
    stderr: Capture,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        // Whatever proxy the machine uses, tests talk to loopback alone.
        command.env("NO_PROXY", "*").env("no_proxy", "*").env("NO_COLOR", "1");
        let mut child = command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let stdout = Capture::of(child.stdout.take().expect("piped"));
        let stderr = Capture::of(child.stderr.take().expect("piped"));
        Self { child, stdout, stderr }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> String {
        self.stdout.text.lock().clone()
    }

    pub fn stderr(&self) -> String {
        self.stderr.text.lock().clone()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().expect("the child's state").is_some()
    }

    /// The first line of standard output, or `None` if the program ends without one.
    pub async fn first_line(&mut self) -> Option<String> {
        let stdout = &self.stdout;
        eventually("the program prints a line", async || {
            stdout.reader.is_finished() || !stdout.text.lock().is_empty()
        })
        .await;
        self.stdout().lines().next().map(str::to_owned)
    }

    /// `kill -9`. The process is gone on return.
    pub fn kill(&mut self) {
        self.child.kill().expect("killing our own child");
        self.child.wait().expect("reaping our own child");
    }

    /// Sends a signal such as `TERM`, `STOP` or `CONT`.
    pub fn signal(&mut self, name: &str) {
        // Once a child has been reaped, its id may be somebody else's.
        assert!(!self.has_ended(), "the program has already ended");
        let sent = Command::new("sh").arg("-c").arg(format!("kill -s {name} {}", self.id())).status();
        assert!(sent.is_ok_and(|status| status.success()), "cannot send SIG{name}");
    }

    /// Sends SIGSTOP, and waits for every thread: until it is told, each goes on working.
    pub async fn freeze(&mut self) {
        self.signal("STOP");
        let threads = format!("/proc/{}/task", self.id());
        eventually("the program is frozen", async || {
            std::fs::read_dir(&threads).expect("/proc").flatten().all(|thread| {
                let status = std::fs::read_to_string(thread.path().join("status"));
                status.is_ok_and(|status| status.contains("State:\tT"))
            })
        })
        .await;
    }

    /// Waits for the program to end by itself.
    pub async fn finish(&mut self) -> Finished {
        eventually("the program ends", async || {
            self.has_ended() && self.stdout.reader.is_finished() && self.stderr.reader.is_finished()
        })
        .await;
        let status = self.child.wait().expect("the child's status");
        Finished { status, stdout: self.stdout(), stderr: self.stderr() }
    }

    /// Asserts that its peak memory has grown from `before` by less than the `budgets`, in MiB, plus 150 MB.
    #[track_caller]
    pub fn assert_within_budgets(&self, before: u64, budgets: u64) {
        let grown = self.peak_memory() - before;
        println!("memory grew by {} MiB, from {}", grown >> 20, before >> 20);
        assert!(grown < (budgets << 20) + 150_000_000, "memory grew by {} MiB", grown >> 20);
    }

    /// The most memory that the program has had resident, in bytes.
    pub fn peak_memory(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).expect("/proc");
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).expect("VmHWM");
        line.trim_end_matches("kB").trim().parse::<u64>().expect("a size") * 1024
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Errors mean that it has ended already, and a panic here would hide the test's own.
        let _ = self.child.kill();
        let _ = self.child.wait();
        FrozenClock::remove_leftovers_of(self.id());
        if std::thread::panicking() {
            let log = self.stderr();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(30)..].join("\n");
            eprintln!("--- the end of process {}'s log ---\n{tail}", self.id());
        }
    }
}
