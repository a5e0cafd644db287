//! The handshake that opens a link, and the pings that watch it.

use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use h2::{Ping, PingPong};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{sleep, timeout};
use tokio_rustls::{TlsAcceptor, client, server};

use crate::cork::Cork;
use crate::key::{PublicKey, SecretKey};
use crate::message::{Hello, Terms, decode, encode};
use crate::tls;

/// The paths of a link's streams. A job's is the one that HTTP/2 writes in a single byte.
pub mod path {
    pub const JOB: &str = "/";
    pub const BENCHMARK: &str = "/trial";
    /// Followed by `?` and a URL whose origin is to be reached.
    pub const TUNNEL: &str = "/tunnel";
    /// Says that the node is registered.
    pub const WELCOME: &str = "/welcome";
}

/// For the upgrade, TLS and the hello together.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);
/// Bytes in a trial, a solution, or the reason why a tunnel was refused.
pub const NOTE_BYTES_MAX: usize = 4096;
/// What one stream may have in transit or unread.
const STREAM_WINDOW: u32 = 512 * 1024;
/// HTTP/2's most, so that stalled tunnels do not hold up the other streams.
const LINK_WINDOW: u32 = i32::MAX as u32;
/// So many stalled tunnels still leave some of the link's window to jobs.
pub const TUNNELS_MAX: u32 = 4000;
/// Bounds the memory that unread frames of a few bytes each can take.
const SMALL_FRAMES_BYTES: usize = 128 << 20;
/// h2 takes many cancelled streams for an attack, but sessions end in crowds.
const RESETS_MAX: usize = 16_384;
const HEADER_BYTES_MAX: u32 = 8192;
const HELLO_BYTES_MAX: u32 = 128 * 1024;
const PING_INTERVAL: Duration = Duration::from_secs(5);
const PONG_WITHIN: Duration = Duration::from_secs(20);
const SESSION_LABEL: &[u8] = b"EXPORTER-tollmesh-link";

pub type NodeEnd<S> = h2::server::Connection<Cork<client::TlsStream<S>>, Bytes>;

/// Both of h2's builders have these methods, and share no trait.
macro_rules! tuned {
    ($builder:expr) => {
        $builder
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(LINK_WINDOW)
            .data_frame_budget(SMALL_FRAMES_BYTES)
            .max_header_list_size(HEADER_BYTES_MAX)
            .max_concurrent_reset_streams(RESETS_MAX)
            .max_pending_accept_reset_streams(RESETS_MAX)
            .max_local_error_reset_streams(Some(RESETS_MAX))
    };
}

/// The node's side of the handshake, on an upgraded connection.
pub async fn dial<S: AsyncRead + AsyncWrite + Unpin>(
    upgraded: S,
    coordinator: &PublicKey,
    key: &SecretKey,
    terms: Terms,
) -> anyhow::Result<NodeEnd<S>> {
    let mut tls = tls::connect(upgraded, coordinator).await?;
    let session = tls.get_ref().1.export_keying_material([0; 32], SESSION_LABEL, None)?;
    let hello = encode(&Hello::new(key, &session, terms));
    tls.write_all(&[&(hello.len() as u32).to_be_bytes(), &hello[..]].concat()).await?;
    Ok(tuned!(h2::server::Builder::new()).handshake(Cork::new(tls)).await?)
}

pub struct Acceptor(TlsAcceptor);

/// A link whose node has shown that it holds `key`.
pub struct Accepted<S> {
    pub key: PublicKey,
    pub terms: Terms,
    pub sender: h2::client::SendRequest<Bytes>,
    pub connection: h2::client::Connection<Cork<server::TlsStream<S>>>,
}

impl Acceptor {
    /// `key` is an Ed25519 one.
    pub fn new(key: &SecretKey) -> anyhow::Result<Self> {
        tls::acceptor(key).map(Self)
    }

    /// The coordinator's side of the handshake.
    pub async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        upgraded: S,
    ) -> anyhow::Result<Accepted<S>> {
        let mut tls = self.0.accept(upgraded).await?;
        let session = tls.get_ref().1.export_keying_material([0; 32], SESSION_LABEL, None)?;
        let length = tls.read_u32().await?;
        ensure!(length <= HELLO_BYTES_MAX, "its hello is too long");
        let mut hello = vec![0; length as usize];
        tls.read_exact(&mut hello).await.context("its hello was cut off")?;
        let (key, terms) = decode::<Hello>(&hello)?.check(&session)?;
        let (sender, connection) =
            tuned!(h2::client::Builder::new()).enable_push(false).handshake(Cork::new(tls)).await?;
        Ok(Accepted { key, terms, sender, connection })
    }
}

/// Ends when the other side has gone silent, or `is_done` says so between two pings.
pub async fn watch(mut pings: PingPong, is_done: impl Fn() -> bool) {
    loop {
        sleep(PING_INTERVAL).await;
        if is_done() || !matches!(timeout(PONG_WITHIN, pings.ping(Ping::opaque())).await, Ok(Ok(_))) {
            return;
        }
    }
}
