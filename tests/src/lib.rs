//! What the end-to-end tests stand on: the real programs as processes, and the parties around them.
//!
//! The upstream and the facilitator keep their own logs, and tests judge by those rather than by what a
//! gateway says of itself. Everything listens on loopback. A helper panics when it cannot do its job.

mod client;
mod clock;
mod cluster;
mod config;
mod daemon;
mod debate_fixture;
mod disk_faults;
mod facilitator;
mod failover;
mod mesh;
mod name_server;
mod payer;
mod port;
mod postgres;
mod process;
mod provider;
mod upstream;
mod wait;
mod world;

pub use client::{Call, Client, Open, Reply};
pub use clock::FrozenClock;
pub use cluster::Cluster;
pub use config::{Config, NETWORK, PAY_TO, PRICE};
pub use daemon::{Daemon, Program};
pub use debate_fixture::{DebateClient, DebateFixture, Events, MODELS};
pub use disk_faults::DiskFaults;
pub use facilitator::{Facilitator, Outage, Settle, Transfer};
pub use failover::FailoverPair;
pub use mesh::{Mesh, Node, admin_command};
pub use name_server::NameServer;
pub use payer::{Payer, Payment};
pub use port::Port;
pub use postgres::Postgres;
pub use process::{Finished, Process, binary, node_script, python_script, repository, run};
pub use provider::{
    CALL_MICROS, ModelReply, ModelRequest, PROVIDER_KEY, Provider, USAGE, VERDICT, micros_of,
};
pub use upstream::tls::Identity;
pub use upstream::{Body, Seen, Tap, Transport, Upstream, response};
pub use wait::{
    TIMEOUT, eventually, eventually_within, outlast, seconds_of, unix_time, until_closed, within,
};
pub use world::{World, size};
