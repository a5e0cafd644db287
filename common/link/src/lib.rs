//! The connection between a node and its coordinator.
//!
//! The node dials and upgrades an HTTP request, speaks TLS 1.3 inside it, and then serves HTTP/2. So it
//! needs no open port, and a proxy in front of the coordinator can read nothing. Each job, benchmark or
//! tunnel is one HTTP/2 stream, with flow control of its own.
//!
//! This crate is internal to Tollmesh's programs, and its interface may change.

mod benchmark;
mod connection;
mod cork;
mod job;
mod key;
mod message;
mod policy;
mod read_ahead;
mod rewards;
mod sealed;
mod stream;
#[cfg(test)]
mod tests;
mod tls;

pub use self::benchmark::{Benchmark, BenchmarkAnswer, Task, hash_chain, payload_digest};
pub use self::connection::{
    Accepted, Acceptor, HANDSHAKE_TIMEOUT, NOTE_BYTES_MAX, NodeEnd, PONG_WITHIN, RUN_HEADER, STREAM_WINDOW,
    TUNNELS_MAX, dial, path, watch,
};
pub use self::job::{Assignment, HEAD_BYTES_MAX, Report, STREAMED};
pub use self::key::{Algorithm, PublicKey, SecretKey};
pub use self::message::{Call, Hello, MalformedMessage, PROTOCOL, SIGNATURE_HEADER, Terms, decode, encode};
pub use self::policy::{POLICY_BYTES_MAX, Policy};
pub use self::rewards::{NO_ADDRESS, Rewards, rewards};
pub use self::sealed::{IDLE_SEALED_MAX, SealedFrame, SealedReader, sealed_frames};
pub use self::stream::{StreamError, next_piece, receive, send, send_message};
