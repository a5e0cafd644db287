//! Unpacks a committed store for a daemon, and compares the daemon's answers with the store's manifest.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tollmesh_tests::{Call, Client, Daemon, FrozenClock, Port, Postgres, Program, Upstream, repository};

/// `store` is a path such as `format-1/sandbox/backup`.
fn extract(store: &str, arguments: &[&str]) -> Vec<u8> {
    let archive = repository().join(format!("tests/stores/{store}.tar.xz"));
    let output = Command::new("tar").arg("-xmJf").arg(archive).args(arguments).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    output.stdout
}

pub fn read_manifest<T: DeserializeOwned>(store: &str) -> T {
    serde_json::from_slice(&extract(store, &["--to-stdout", "manifest.json"])).unwrap()
}

pub fn unpack(store: &str, folder: &Path) {
    extract(store, &["-C", folder.to_str().unwrap()]);
}

/// What the manifest of every daemon's store has.
#[derive(Deserialize)]
struct Setting {
    clock: FrozenClock,
    upstream_port: u16,
    /// Lines of TOML, with placeholders for addresses.
    config: Vec<String>,
    queries: Vec<Query>,
}

#[derive(Deserialize)]
pub struct Request {
    method: String,
    pub path: String,
    pub body: String,
    headers: BTreeMap<String, String>,
}

impl Request {
    pub fn to(&self, server: &Client) -> Call {
        let call = server.call(self.method.parse().unwrap(), &self.path).body(self.body.clone());
        self.headers.iter().fold(call, |call, (name, value)| call.header(name, value))
    }
}

/// A request that changes nothing, and the answer of the store's maker.
#[derive(Deserialize)]
struct Query {
    name: String,
    request: Request,
    status: u16,
    json: Value,
}

/// A daemon on a copy of a store, with the config that its maker had. It has not been started.
pub struct StoreCopy {
    pub daemon: Daemon,
    /// It listens where the upstream and the webhook endpoints of the stored records did.
    pub upstream: Upstream,
    /// Stands for every other party in the config, such as a chain. It refuses connections until it is opened.
    pub offline: Upstream,
    /// Nothing in the store has expired at this time, and nothing ever does, since the daemon's clock stays there.
    pub clock: FrozenClock,
    queries: Vec<Query>,
    pub database: Option<Postgres>,
}

impl StoreCopy {
    /// `addresses` fills the config's placeholders other than `$OFFLINE`.
    pub async fn new(program: Program, store: &str, addresses: &[(&str, String)]) -> Self {
        let Setting { clock, upstream_port, config, queries } = read_manifest(store);
        let mut daemon = Daemon::new(program, "");
        daemon.freeze_clock(clock);
        unpack(store, daemon.folder());
        let (dump, mut database) = (daemon.folder().join("database.sql"), None);
        if dump.exists() {
            let url = database.insert(Postgres::from_dump(&dump, clock).await).url();
            daemon = daemon.with_arguments(&["--database-url", &url]);
        }

        let (mut upstream, offline) =
            (Upstream::closed_on(Port::wait_for(upstream_port).await), Upstream::closed());
        upstream.open().await;
        let usual = [("$OFFLINE", offline.url(""))];
        let fill = |config: String, (placeholder, url): &(&str, String)| config.replace(placeholder, url);
        daemon.configure(usual.iter().chain(addresses).fold(config.join("\n"), fill));
        Self { daemon, upstream, offline, clock, queries, database }
    }

    pub async fn assert_answers_as_recorded(&self) {
        assert!(!self.queries.is_empty(), "the manifest has no queries");
        for Query { name, request, status, json } in &self.queries {
            let reply = request.to(&self.daemon).await;
            assert_eq!(reply.status, *status, "{name}: {reply:?}");
            assert_eq!(without_new_fields(&reply.json(), json), *json, "{name}");
        }
    }
}

/// `found`, less the fields of its objects that `known` lacks. A later release may add fields and columns.
pub fn without_new_fields(found: &Value, known: &Value) -> Value {
    match (found, known) {
        (Value::Object(found), Value::Object(known)) => found
            .iter()
            .filter_map(|(name, value)| Some((name.clone(), without_new_fields(value, known.get(name)?))))
            .collect(),
        (Value::Array(found), Value::Array(known)) if found.len() == known.len() => {
            found.iter().zip(known).map(|(found, known)| without_new_fields(found, known)).collect()
        }
        _ => found.clone(),
    }
}
