//! One caller takes all that it can of a limit, and another is served. Sessions and nodes have such tests too.

mod chains;
mod connections;
mod edges;
mod http2;
mod journal;
mod memory;

use futures_util::future::join_all;
use serde_json::json;
use tollmesh_tests::*;

const MIB: usize = 1 << 20;

/// Nothing that a greedy caller holds runs out of time during a test.
fn patient(config: Config) -> Config {
    config.set("limits.header_timeout", "1h").set("limits.upstream_timeout", "1h")
}
