//! A real PostgreSQL server on a loopback port, in a folder of its own.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::{FrozenClock, Identity, Port, Process, eventually, run};

/// PostgreSQL refuses to run as root.
pub(crate) const NOBODY: u32 = 65_534;

pub struct Postgres {
    server: Option<Process>,
    identity: Identity,
    port: Port,
    folder: TempDir,
    /// Whom it runs as, if not as ourselves.
    user: Option<u32>,
    clock: Option<FrozenClock>,
}

/// From where Debian keeps its newest version, else from the `PATH`.
pub(crate) fn program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let found = versions.map(|version| version.path().join("bin").join(name)).filter(|path| path.exists());
    found.max().unwrap_or_else(|| name.into())
}

impl Postgres {
    pub const PASSWORD: &str = "hunter2-of-the-test";

    pub async fn start() -> Self {
        Self::start_with(None).await
    }

    /// One that holds what `pg_dump` wrote to `dump`, and whose wall clock stands still.
    pub async fn from_dump(dump: &Path, clock: FrozenClock) -> Self {
        let postgres = Self::start_with(Some(clock)).await;
        // As ourselves, since the server's user may not be able to read the file.
        let mut psql = Command::new(program("psql"));
        let loaded =
            run(psql.args(["-Xq", "-v", "ON_ERROR_STOP=1", "-f"]).arg(dump).arg(postgres.url())).await;
        assert!(loaded.status.success(), "{loaded:?}");
        postgres
    }

    async fn start_with(clock: Option<FrozenClock>) -> Self {
        let folder = TempDir::with_prefix("tollmesh-postgres-").expect("a temporary folder");
        let user = (folder.path().metadata().expect("its owner").uid() == 0).then_some(NOBODY);
        let mut postgres = Self {
            server: None,
            identity: Identity::new(b"postgresql"),
            port: Port::reserve(),
            folder,
            user,
            clock,
        };
        let (Identity { certificate, key, .. }, folder) = (&postgres.identity, postgres.folder.path());
        chown(folder, user, user).expect("handing the folder over");
        for (name, text) in [("password", Self::PASSWORD), ("server.crt", certificate), ("server.key", key)] {
            let path = folder.join(name);
            fs::write(&path, text).expect("writing a file");
            fs::set_permissions(&path, Permissions::from_mode(0o600))
                .and(chown(&path, user, user))
                .expect("hiding it");
        }
        let arguments =
            "-D data -U tollmesh --pwfile password -A scram-sha-256 -E UTF8 --no-locale --no-sync";
        let made = run(postgres.command("initdb").args(arguments.split(' '))).await;
        assert!(made.status.success(), "initdb failed; scripts/setup installs it: {made:?}");
        postgres.resume().await;
        postgres
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(program(name));
        command.current_dir(&self.folder).env("LC_ALL", "C");
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    /// Starts it again after [`Self::crash`].
    pub async fn resume(&mut self) {
        let mut command = self.command("postgres");
        command.envs(self.clock.iter().flat_map(FrozenClock::environment));
        command.args([
            "-D",
            "data",
            "-h",
            "127.0.0.1",
            "-k",
            "",
            "-p",
            &self.port.address().port().to_string(),
        ]);
        for setting in [
            "shared_buffers=16MB",
            "dynamic_shared_memory_type=mmap",
            "ssl=on",
            "ssl_cert_file=../server.crt",
            "ssl_key_file=../server.key",
        ] {
            command.args(["-c", setting]);
        }
        let server = self.server.insert(Process::spawn(&mut command));
        eventually("PostgreSQL is ready", async || {
            assert!(!server.has_ended(), "{}", server.stderr());
            server.stderr().contains("ready to accept connections")
        })
        .await;
    }

    /// Its immediate shutdown, after which it recovers as from a crash.
    pub async fn crash(&mut self) {
        let mut server = self.server.take().expect("a running server");
        server.signal("QUIT");
        server.finish().await;
    }

    pub async fn restart(&mut self) {
        self.crash().await;
        self.resume().await;
    }

    pub fn url(&self) -> String {
        format!("postgres://tollmesh:{}@{}/postgres", Self::PASSWORD, self.port.address())
    }

    /// Starts PgBouncer in front of it, and gives the URL that leads through that.
    pub async fn pooler(&self, mode: &str, port: &Port) -> (Process, String) {
        let (folder, here, there) = (self.folder.path(), self.port.address(), port.address());
        let config = format!(
            "[databases]\npostgres = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {}\n\
             unix_socket_dir =\nso_reuseport = 1\nauth_type = scram-sha-256\nauth_file = users\npool_mode = {mode}\n",
            here.port(),
            there.port()
        );
        for (name, text) in
            [("pgbouncer.ini", config), ("users", format!("\"tollmesh\" \"{}\"\n", Self::PASSWORD))]
        {
            fs::write(folder.join(name), text).expect("writing a file");
            chown(folder.join(name), self.user, self.user).expect("handing it over");
        }
        let mut pooler = Process::spawn(self.command("/usr/sbin/pgbouncer").arg("pgbouncer.ini"));
        eventually("PgBouncer is ready", async || {
            assert!(!pooler.has_ended(), "{}", pooler.stderr());
            pooler.stderr().contains("process up")
        })
        .await;
        (pooler, self.url().replace(&here.to_string(), &there.to_string()))
    }

    pub fn address(&self) -> std::net::SocketAddr {
        self.port.address()
    }

    /// Of the authority behind its certificate.
    pub fn ca_file(&self) -> &Path {
        self.identity.ca_file.path()
    }

    /// What `psql` prints for it.
    pub async fn query(&self, sql: &str) -> String {
        let answer = run(self.command("psql").args(["-XAtq", "-c", sql, &self.url()])).await;
        assert!(answer.status.success(), "{answer:?}");
        answer.stdout.trim().to_owned()
    }
}

impl Drop for Postgres {
    /// Killed outright, it would leave its shared memory behind.
    fn drop(&mut self) {
        let Some(server) = &mut self.server else { return };
        if !server.has_ended() {
            server.signal("QUIT");
            for _ in 0..1000 {
                if server.has_ended() {
                    break;
                }
                std::thread::sleep(std::time::Duration::from_millis(5));
            }
        }
    }
}
