//! Two PostgreSQL servers that replicate synchronously, under Patroni and etcd.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use crate::postgres::{NOBODY, program};
use crate::{Client, Port, Postgres, Process, TIMEOUT, eventually_within};

struct Member {
    patroni: Option<Process>,
    name: &'static str,
    database: Port,
    api: Port,
}

pub struct FailoverPair {
    members: [Member; 2],
    _etcd: Process,
    etcd_ports: [Port; 2],
    folder: TempDir,
    user: Option<u32>,
}

impl Member {
    /// Patroni answers 200 on the path of each role that its server has.
    async fn is(&self, role: &str) -> bool {
        Client::new(&self.api.url()).get(role).try_send().await.is_ok_and(|reply| reply.status == 200)
    }
}

impl FailoverPair {
    pub async fn start() -> Self {
        let folder = TempDir::with_prefix("tollmesh-patroni-").expect("a temporary folder");
        let user = (folder.path().metadata().expect("its owner").uid() == 0).then_some(NOBODY);
        chown(&folder, user, user).expect("handing the folder over");
        let etcd_ports = [Port::reserve(), Port::reserve()];
        let [clients, peers] = etcd_ports.each_ref().map(Port::url);
        let mut etcd = Command::new("etcd");
        etcd.current_dir(&folder).args([
            "--listen-client-urls",
            &clients,
            "--advertise-client-urls",
            &clients,
        ]);
        etcd.args(["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers]);
        etcd.args(["--initial-cluster", &format!("default={peers}")]);
        let member = |name| Member { patroni: None, name, database: Port::reserve(), api: Port::reserve() };
        let members = [member("one"), member("two")];
        let mut pair = Self { members, _etcd: Process::spawn(&mut etcd), etcd_ports, folder, user };
        for (place, role) in [(0, "/primary"), (1, "/synchronous")] {
            pair.start_member(place);
            eventually_within(3 * TIMEOUT, role, async || pair.members[place].is(role).await).await;
        }
        pair
    }

    fn start_member(&mut self, place: usize) {
        let Member { name, database, api, .. } = &self.members[place];
        let login = |username| json!({"username": username, "password": Postgres::PASSWORD});
        let config = json!({
            "scope": "tollmesh",
            "name": name,
            "restapi": {"listen": api.address(), "connect_address": api.address()},
            "etcd3": {"host": self.etcd_ports[0].address()},
            "watchdog": {"mode": "off"},
            "bootstrap": {
                "dcs": {"ttl": 20, "loop_wait": 2, "retry_timeout": 8, "synchronous_mode": true},
                "initdb": ["no-locale", {"encoding": "UTF8"}],
            },
            "postgresql": {
                "listen": database.address(),
                "connect_address": database.address(),
                "data_dir": self.folder.path().join(name),
                "bin_dir": program("postgres").parent(),
                "pgpass": self.folder.path().join(format!("{name}.pgpass")),
                "authentication": {"superuser": login("tollmesh"), "replication": login("replicator")},
                "pg_hba": ["host all all 127.0.0.1/32 md5", "host replication all 127.0.0.1/32 md5"],
                "parameters": {"unix_socket_directories": "", "shared_buffers": "16MB"},
            },
        });
        let file = self.folder.path().join(format!("{name}.yml"));
        fs::write(&file, config.to_string()).expect("writing Patroni's config");
        let mut patroni = Command::new("/usr/bin/patroni");
        patroni.arg(file).current_dir(&self.folder).env("HOME", self.folder.path()).env("LC_ALL", "C");
        if let Some(user) = self.user {
            patroni.uid(user).gid(user);
        }
        self.members[place].patroni = Some(Process::spawn(&mut patroni));
    }

    /// It names both servers.
    pub fn url(&self) -> String {
        let [one, two] = self.members.each_ref().map(|member| member.database.address());
        format!("postgres://tollmesh:{}@{one},{two}/postgres", Postgres::PASSWORD)
    }

    /// Ends Patroni and its server at once, as when their machine fails.
    fn crash(&mut self, place: usize) {
        let member = &mut self.members[place];
        let Some(mut patroni) = member.patroni.take() else { return };
        patroni.kill();
        let pid_file = fs::read_to_string(self.folder.path().join(member.name).join("postmaster.pid"));
        if let Some(id) = pid_file.unwrap_or_default().lines().next() {
            Command::new("sh").args(["-c", "kill -QUIT $0", id]).status().expect("a shell");
        }
    }

    /// Crashes the primary, and waits until the standby has taken its place.
    pub async fn fail_over(&mut self) {
        self.crash(0);
        eventually_within(3 * TIMEOUT, "the standby leads", async || self.members[1].is("/primary").await)
            .await;
    }
}

impl Drop for FailoverPair {
    fn drop(&mut self) {
        (0..2).for_each(|place| self.crash(place));
    }
}
