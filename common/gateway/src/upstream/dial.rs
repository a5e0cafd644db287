//! From an origin to a connected stream. A connection goes only to an address that the guard passed.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::stream::{FuturesUnordered, StreamExt};
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::{Resolver, TokioResolver};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;
use tollmesh_core::guard::{Guard, is_beside};
use tollmesh_core::hosts::Hosts;
use tollmesh_core::outbound::Origin;
use tollmesh_core::ports::Ports;
use tollmesh_core::reloadable::Reloadable;
use tollmesh_engine::EngineError;

use super::config::UpstreamConfig;
use super::trust;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(10);
/// How long one address has to answer before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(250);
const ADDRESSES_MAX: usize = 8;

pub type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Alpn {
    Http1,
    Http1Or2,
}

/// What a node keeps strangers' requests from, beyond the guard.
#[derive(Clone)]
pub struct NodeRules {
    pub ports: Reloadable<Ports>,
    /// Where the world reaches it. Behind a NAT, that is its router.
    pub public_ipv4: Option<Ipv4Addr>,
}

impl NodeRules {
    fn is_own_network(&self, address: IpAddr) -> bool {
        let own = [self.public_ipv4.map(IpAddr::V4), source_for(address.to_canonical()).ok()];
        own.into_iter().flatten().any(|own| is_beside(address, own))
    }
}

/// The address that a connection to `address` would come from. Connecting a UDP socket sends nothing.
fn source_for(address: IpAddr) -> io::Result<IpAddr> {
    let any =
        if address.is_ipv4() { IpAddr::V4(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect((address, 443))?;
    Ok(socket.local_addr()?.ip())
}

#[derive(Clone)]
pub struct Dialer {
    pub guard: Guard,
    /// It dials only what the operator has named, which may be anywhere.
    is_exempt: bool,
    hosts: Hosts,
    pub denied_hosts: Reloadable<Hosts>,
    /// Present for the work that a node does for its coordinator.
    node: Option<NodeRules>,
    resolver: TokioResolver,
    http1: TlsConnector,
    http1_or_2: TlsConnector,
}

impl Dialer {
    pub(super) fn new(config: &UpstreamConfig) -> anyhow::Result<Self> {
        let tls = trust::client_config(config.ca_file.as_deref())?;
        let offering = |protocols: &[&[u8]]| {
            let mut tls = tls.clone();
            tls.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
            TlsConnector::from(Arc::new(tls))
        };
        Ok(Self {
            guard: Guard { allow_loopback: config.allow_loopback },
            is_exempt: false,
            hosts: config.allowed_hosts.clone(),
            denied_hosts: Reloadable::new(config.denied_hosts.clone()),
            node: None,
            resolver: resolver(config)?,
            http1: offering(&[b"http/1.1"]),
            http1_or_2: offering(&[b"h2", b"http/1.1"]),
        })
    }

    pub(crate) fn unguarded(&self) -> Self {
        let denied_hosts = Reloadable::new(Hosts::default());
        Self { is_exempt: true, hosts: Hosts::default(), denied_hosts, ..self.clone() }
    }

    pub(super) fn for_node(&self, rules: NodeRules) -> Self {
        Self { node: Some(rules), ..self.clone() }
    }

    fn allows_port(&self, address: IpAddr, port: u16) -> bool {
        let is_loopback = address.to_canonical().is_loopback();
        self.node.as_ref().is_none_or(|node| node.ports.with(|ports| ports.allows(port, is_loopback)))
    }

    fn is_denied(&self, address: IpAddr) -> bool {
        self.denied_hosts.with(|denied| denied.contains_address(address))
    }

    /// Whether `origin` has an address that may be reached.
    pub async fn check(&self, origin: &Origin) -> Result<(), EngineError> {
        let is_allowed = |address| {
            self.guard.allows(address) && !self.is_denied(address) && self.allows_port(address, origin.port)
        };
        if origin.address().is_some_and(is_allowed) && self.hosts.allows(&origin.host) {
            return Ok(());
        }
        Box::pin(self.addresses(origin)).await.map(drop)
    }

    async fn addresses(&self, origin: &Origin) -> Result<Vec<IpAddr>, EngineError> {
        let host = &origin.host;
        if !self.hosts.allows(host) || self.denied_hosts.with(|denied| denied.contains(host)) {
            return Err(EngineError::Forbidden(format!(
                "{host} is not among the hosts that the operator allows"
            )));
        }
        let mut addresses = match origin.address() {
            Some(address) => vec![address],
            None => {
                match tokio::time::timeout(LOOKUP_TIMEOUT, self.resolver.lookup_ip(host.to_string())).await {
                    Ok(Ok(found)) => found.iter().collect(),
                    Ok(Err(error)) if error.is_no_records_found() => {
                        return Err(EngineError::Unreachable(format!("{host} has no address")));
                    }
                    _ => return Err(EngineError::Unreachable(format!("{host} could not be looked up"))),
                }
            }
        };
        addresses.retain(|address| self.is_exempt || self.guard.allows(*address));
        if addresses.is_empty() {
            return Err(EngineError::Forbidden(format!("{host} has no public address")));
        }
        addresses.retain(|address| !self.is_denied(*address) && self.allows_port(*address, origin.port));
        if addresses.is_empty() {
            return Err(EngineError::Forbidden(format!(
                "{host}:{} is not among the addresses and ports that the operator allows",
                origin.port
            )));
        }
        // The two families take turns, so that one which is broken here costs one head start.
        let (v4, v6): (Vec<IpAddr>, Vec<IpAddr>) = addresses.iter().partition(|address| address.is_ipv4());
        let turns = (0..ADDRESSES_MAX).flat_map(|turn| [v4.get(turn), v6.get(turn)]);
        Ok(turns.flatten().copied().take(ADDRESSES_MAX).collect())
    }

    /// Fails only with `Forbidden` or `Unreachable`. The caller bounds the time.
    pub async fn connect(&self, origin: &Origin, alpn: Alpn) -> Result<Stream, EngineError> {
        let tcp = self.connect_tcp(origin).await?;
        if !origin.tls {
            return Ok(Either::Left(tcp));
        }
        Ok(Either::Right(Box::new(self.secure(origin, alpn, tcp).await?)))
    }

    /// Connects to a target's origin, which may be private, and hangs up. The error says why it could not.
    pub async fn probe(&self, origin: &Origin) -> Result<(), String> {
        self.unguarded().connect(origin, Alpn::Http1Or2).await.map(drop).map_err(|error| match error {
            EngineError::Unreachable(why) => why,
            other => other.to_string(),
        })
    }

    /// The first half of [`Self::connect`], whatever the origin's scheme.
    pub async fn connect_tcp(&self, origin: &Origin) -> Result<TcpStream, EngineError> {
        let mut addresses = self.addresses(origin).await?;
        addresses.retain(|address| !self.node.as_ref().is_some_and(|node| node.is_own_network(*address)));
        if addresses.is_empty() {
            return Err(EngineError::Forbidden(format!("{} is on the node's own network", origin.host)));
        }
        let tcp = race(addresses, origin.port).await;
        tcp.and_then(|tcp| tcp.set_nodelay(true).map(|()| tcp)).map_err(|error| unreachable(origin, error))
    }

    /// The second half: TLS over a connection to `origin`, whose certificate is checked.
    pub(crate) async fn secure<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        origin: &Origin,
        alpn: Alpn,
        stream: S,
    ) -> Result<TlsStream<S>, EngineError> {
        let name = match origin.address() {
            Some(address) => ServerName::from(address),
            None => ServerName::try_from(origin.host.to_string())
                .map_err(|error| unreachable(origin, io::Error::other(error)))?,
        };
        let connector = if alpn == Alpn::Http1 { &self.http1 } else { &self.http1_or_2 };
        connector.connect(name, stream).await.map_err(|error| unreachable(origin, error))
    }
}

fn unreachable(origin: &Origin, error: io::Error) -> EngineError {
    EngineError::Unreachable(format!("{}: {error}", origin.authority()))
}

async fn race(addresses: Vec<IpAddr>, port: u16) -> io::Result<TcpStream> {
    let mut waiting = addresses.into_iter().map(|address| TcpStream::connect(SocketAddr::new(address, port)));
    let mut running = FuturesUnordered::new();
    let mut last_error = io::Error::from(io::ErrorKind::AddrNotAvailable);
    loop {
        running.extend(waiting.next());
        match tokio::time::timeout(HEAD_START, running.next()).await {
            Ok(Some(Ok(stream))) => return Ok(stream),
            Ok(Some(Err(error))) => last_error = error,
            Ok(None) => return Err(last_error),
            Err(_slow) => {}
        }
    }
}

fn resolver(config: &UpstreamConfig) -> anyhow::Result<TokioResolver> {
    let given = || {
        let servers = config.name_servers.iter().map(|address| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            server
        });
        Resolver::builder_with_config(
            ResolverConfig::from_name_servers(servers.collect()),
            TokioRuntimeProvider::default(),
        )
    };
    let mut builder = if config.name_servers.is_empty() {
        Resolver::builder_tokio().unwrap_or_else(|error| {
            tracing::warn!(
                "no name servers are known, so only addresses and local names can be reached: {error}"
            );
            given()
        })
    } else {
        given()
    };
    builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
    builder.build().context("the name resolver cannot start")
}
