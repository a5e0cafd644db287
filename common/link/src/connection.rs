//! The handshake that opens a link, and the pings that watch it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use h2::{Ping, PingPong};
use http::HeaderName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{sleep, timeout};
use tokio_rustls::{TlsAcceptor, client, server};

use crate::cork::{Cork, GATHERED_BYTES_MAX};
use crate::key::{PublicKey, SecretKey};
use crate::message::{Hello, Terms, encode};
use crate::policy::Policy;
use crate::read_ahead::ReadAhead;
use crate::tls;

/// The paths of a link's streams. A job's is the one that HTTP/2 writes in a single byte.
pub mod path {
    pub const JOB: &str = "/";
    pub const BENCHMARK: &str = "/trial";
    /// Followed by `?` and a URL whose origin is to be reached.
    pub const TUNNEL: &str = "/tunnel";
    /// Says that the node is registered.
    pub const WELCOME: &str = "/welcome";

    // The rest are only for a node that has sent a policy.

    /// As [`TUNNEL`], for sealed requests. The coordinator's bytes are in [frames](crate::SealedFrame).
    pub const SEALED: &str = "/sealed";
    /// As [`TUNNEL`], for a forward proxy's `CONNECT`.
    pub const CONNECT: &str = "/connect";
    /// Takes the policy that the coordinator knows, and answers once the node's is another.
    pub const POLICY: &str = "/policy";
}

/// On a job or a tunnel, the run that pays for it. A release 1 node ignores it.
pub const RUN_HEADER: HeaderName = HeaderName::from_static("run");

/// For the upgrade, TLS and the hello together.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);
/// Bytes in a trial, a solution, or the reason why a tunnel was refused.
pub const NOTE_BYTES_MAX: usize = 4096;
/// What one stream may have in transit or unread.
pub const STREAM_WINDOW: u32 = 512 * 1024;
/// Room for a WebSocket message of 64 KiB and its header, which is then passed on with no further copy.
const FRAME_BYTES_MAX: u32 = 65 * 1024;
/// HTTP/2's most, so that stalled tunnels do not hold up the other streams.
const LINK_WINDOW: u32 = i32::MAX as u32;
/// So many stalled tunnels still leave some of the link's window to jobs.
pub const TUNNELS_MAX: u32 = 4000;
/// Bounds the memory that unread frames of a few bytes each can take.
const SMALL_FRAMES_BYTES: usize = 128 << 20;
/// h2 takes many cancelled streams for an attack, but sessions end in crowds.
const RESETS_MAX: usize = 16_384;
const HEADER_BYTES_MAX: u32 = 8192;
const HELLO_BYTES_MAX: u32 = 256 * 1024;
const PING_INTERVAL: Duration = Duration::from_secs(5);
/// A link whose ping has had no answer for this long is given up.
pub const PONG_WITHIN: Duration = Duration::from_secs(20);
const SESSION_LABEL: &[u8] = b"EXPORTER-tollmesh-link";

pub type NodeEnd<S> = h2::server::Connection<Cork<client::TlsStream<ReadAhead<S>>>, Bytes>;

/// Both of h2's builders have these methods, and share no trait.
macro_rules! tuned {
    ($builder:expr) => {
        $builder
            .initial_window_size(STREAM_WINDOW)
            .max_frame_size(FRAME_BYTES_MAX)
            .initial_connection_window_size(LINK_WINDOW)
            .data_frame_budget(SMALL_FRAMES_BYTES)
            .max_header_list_size(HEADER_BYTES_MAX)
            .max_concurrent_reset_streams(RESETS_MAX)
            .max_pending_accept_reset_streams(RESETS_MAX)
            .max_local_error_reset_streams(Some(RESETS_MAX))
    };
}

/// The node's side of the handshake, on an upgraded connection. Without a `policy`, it is release 1's.
pub async fn dial<S: AsyncRead + AsyncWrite + Unpin>(
    upgraded: S,
    coordinator: &PublicKey,
    key: &SecretKey,
    terms: Terms,
    policy: Option<&Policy>,
) -> anyhow::Result<NodeEnd<S>> {
    let mut tls = tls::connect(ReadAhead::new(upgraded), coordinator).await?;
    tls.get_mut().1.set_buffer_limit(Some(GATHERED_BYTES_MAX + FRAME_BYTES_MAX as usize));
    let session = tls.get_ref().1.export_keying_material([0; 32], SESSION_LABEL, None)?;
    let mut hello = encode(&Hello::new(key, &session, terms));
    hello.extend(policy.map(encode).unwrap_or_default());
    tls.write_all(&[&(hello.len() as u32).to_be_bytes(), &hello[..]].concat()).await?;
    Ok(tuned!(h2::server::Builder::new()).handshake(Cork::new(tls, Arc::default())).await?)
}

pub struct Acceptor(TlsAcceptor);

/// A link whose node has shown that it holds `key`.
pub struct Accepted<S> {
    pub key: PublicKey,
    pub terms: Terms,
    /// `None` for a release 1 node.
    pub policy: Option<Policy>,
    /// Set whenever bytes arrive.
    pub was_heard: Arc<AtomicBool>,
    pub sender: h2::client::SendRequest<Bytes>,
    pub connection: h2::client::Connection<Cork<server::TlsStream<ReadAhead<S>>>>,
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
        let mut tls = self.0.accept(ReadAhead::new(upgraded)).await?;
        tls.get_mut().1.set_buffer_limit(Some(GATHERED_BYTES_MAX + FRAME_BYTES_MAX as usize));
        let session = tls.get_ref().1.export_keying_material([0; 32], SESSION_LABEL, None)?;
        let length = tls.read_u32().await?;
        ensure!(length <= HELLO_BYTES_MAX, "its hello is too long");
        let mut hello = vec![0; length as usize];
        tls.read_exact(&mut hello).await.context("its hello was cut off")?;
        let (hello, rest) = postcard::take_from_bytes::<Hello>(&hello).context("its hello cannot be read")?;
        let (key, terms) = hello.check(&session)?;
        let policy = (!rest.is_empty()).then(|| Policy::read(rest)).transpose()?;
        let was_heard = Arc::<AtomicBool>::default();
        let (sender, connection) = tuned!(h2::client::Builder::new())
            .enable_push(false)
            .handshake(Cork::new(tls, was_heard.clone()))
            .await?;
        Ok(Accepted { key, terms, policy, was_heard, sender, connection })
    }
}

/// For a node. It ends when the coordinator has gone silent.
pub async fn watch(mut pings: PingPong) {
    loop {
        sleep(PING_INTERVAL).await;
        if !matches!(timeout(PONG_WITHIN, pings.ping(Ping::opaque())).await, Ok(Ok(_))) {
            return;
        }
    }
}
