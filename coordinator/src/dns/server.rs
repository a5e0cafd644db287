//! The coordinator's own authoritative server, over UDP and TCP. It answers for one zone, and never recurses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use anyhow::Context;
use async_trait::async_trait;
use hickory_proto::op::{Edns, Header, HeaderCounts, Metadata, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::{NS, SOA};
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use hickory_server::Server;
use hickory_server::net::runtime::Time;
use hickory_server::server::{Request, RequestHandler, ResponseHandler, ResponseInfo};
use hickory_server::zone_handler::MessageResponseBuilder;
use tokio::net::{TcpListener, UdpSocket};
use tollmesh_core::guard::Guard;
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::limit_monitor::LimitMonitor;
use tollmesh_program::accept::open_files_max;
use tollmesh_program::address::listen;

use super::address_record;
use super::proof::{self, Busy, ProofReader};
use crate::registry::Registry;
use crate::settings::dns_name;

/// The largest datagram that is never fragmented.
const UDP_BYTES: u16 = 1232;
/// A free TCP port may be taken for UDP.
const PORTS_TRIED: usize = 20;

#[derive(Clone)]
struct Zone {
    registry: Arc<Registry>,
    proofs: Arc<ProofReader>,
    apex: Name,
    servers: Vec<Name>,
    /// The address that we listen on, which may be all of them.
    listening: IpAddr,
}

/// Returns the address that it listens on.
pub async fn start(
    registry: Arc<Registry>,
    address: SocketAddr,
    limits: &LimitMonitor,
) -> anyhow::Result<SocketAddr> {
    let dns = &registry.settings.dns;
    let apex = dns_name(&dns.zone).context("dns.zone is not a name")?;
    let mut servers: Vec<Name> = dns.name_servers.iter().filter_map(|name| dns_name(name)).collect();
    if servers.is_empty() {
        servers.push(apex.prepend_label("ns")?);
    }

    let mut bound = bind(address).await;
    for _ in 1..if address.port() == 0 { PORTS_TRIED } else { 0 } {
        if bound.is_err() {
            bound = bind(address).await;
        }
    }
    let (tcp, udp) = bound.context("dns.listen")?;
    let address = tcp.local_addr()?;
    tracing::info!("DNS for {} is listening on {address}", dns.zone);
    // Callers of the gateway need most of the open files.
    let connections = limits.add("dns.connections", dns.connections.get().min(open_files_max().div_ceil(8)));
    let zone =
        Zone { registry, proofs: Arc::new(ProofReader::new()), apex, servers, listening: address.ip() };
    tokio::spawn(super::tcp::serve(tcp, connections, zone.clone()));
    let mut server = Server::new(zone);
    server.register_socket(udp);
    tokio::spawn(async move {
        if let Err(error) = server.block_until_done().await {
            tracing::error!("the DNS server has stopped: {error}");
        }
    });
    Ok(address)
}

async fn bind(address: SocketAddr) -> anyhow::Result<(TcpListener, UdpSocket)> {
    let tcp = listen(address)?;
    let udp = UdpSocket::bind(tcp.local_addr()?)
        .await
        .with_context(|| format!("cannot listen on {address} for UDP"))?;
    Ok((tcp, udp))
}

/// The address from which this machine would reach `peer`. Nothing is sent.
fn address_facing(peer: SocketAddr) -> Option<IpAddr> {
    let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
    let any: IpAddr =
        if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = std::net::UdpSocket::bind((any, 0)).ok()?;
    socket.connect(peer).ok()?;
    Some(socket.local_addr().ok()?.ip())
}

/// Behind NAT, this machine's own address would lead a stranger astray.
fn is_of_use_to(own: IpAddr, asker: IpAddr) -> bool {
    Guard::default().allows(own) || !Guard::default().allows(asker)
}

impl Zone {
    /// The addresses of the name servers that are inside the zone.
    fn own_addresses(&self, asker: SocketAddr) -> Vec<IpAddr> {
        let configured = &self.registry.settings.dns.addresses;
        if !configured.is_empty() {
            return configured.clone();
        }
        let own = Some(self.listening).filter(|own| !own.is_unspecified()).or_else(|| address_facing(asker));
        own.filter(|own| is_of_use_to(*own, asker.ip())).into_iter().collect()
    }

    fn record(&self, data: RData) -> Record {
        Record::from_rdata(self.apex.clone(), self.registry.settings.dns.ttl.as_secs() as u32, data)
    }

    /// The zone is never transferred, so only the serial and the time to keep a "no" matter.
    fn soa(&self) -> Record {
        let mailbox = self.apex.prepend_label("hostmaster").unwrap_or_else(|_| self.apex.clone());
        let (serial, ttl) =
            (Timestamp::now().seconds() as u32, self.registry.settings.dns.ttl.as_secs() as u32);
        self.record(RData::SOA(SOA::new(self.servers[0].clone(), mailbox, serial, 3600, 600, 86_400, ttl)))
    }

    async fn records_of(&self, name: &Name, asker: SocketAddr) -> Result<Vec<Record>, Busy> {
        let record = |address: &IpAddr| address_record(name, self.registry.settings.dns.ttl, *address);
        let own = self.servers.contains(name).then(|| self.own_addresses(asker));
        if *name == self.apex {
            let servers = self.servers.iter().map(|server| self.record(RData::NS(NS(server.clone()))));
            return Ok(servers.chain([self.soa()]).chain(own.iter().flatten().map(record)).collect());
        }
        if let Some(own) = own {
            return Ok(own.iter().map(record).collect());
        }
        let text = name.to_lowercase().to_ascii();
        let id_of = |text: &str| self.registry.id_of(text.trim_end_matches('.'));
        if let Some(id) = text.strip_prefix(proof::LABEL).and_then(id_of) {
            return self.proofs.current(&self.registry, id, name).await.map(Vec::from_iter);
        }
        let addresses = |id| self.registry.membership.read().addresses(id).iter().map(record).collect();
        Ok(id_of(&text).map(addresses).unwrap_or_default())
    }

    async fn answer(&self, query: &Query, asker: SocketAddr) -> (ResponseCode, Vec<Record>) {
        let kind = query.query_type();
        let is_ours = query.query_class() == DNSClass::IN && self.apex.zone_of(query.name());
        if !is_ours || matches!(kind, RecordType::AXFR | RecordType::IXFR) {
            return (ResponseCode::Refused, Vec::new());
        }
        let Ok(mut records) = self.records_of(query.name(), asker).await else {
            return (ResponseCode::ServFail, Vec::new());
        };
        // To a resolver, NXDOMAIN also denies every name below, and so would take a name server away.
        let exists = !records.is_empty() || self.servers.iter().any(|server| query.name().zone_of(server));
        let code = if exists { ResponseCode::NoError } else { ResponseCode::NXDomain };
        records.retain(|record| kind == RecordType::ANY || record.record_type() == kind);
        (code, records)
    }
}

#[async_trait]
impl RequestHandler for Zone {
    async fn handle_request<R: ResponseHandler, T: Time>(
        &self,
        request: &Request,
        mut out: R,
    ) -> ResponseInfo {
        let (code, answers) = match request.request_info() {
            _ if request.metadata.op_code != OpCode::Query => (ResponseCode::NotImp, Vec::new()),
            _ if request.edns.as_ref().is_some_and(|edns| edns.version() > 0) => {
                (ResponseCode::BADVERS, Vec::new())
            }
            Ok(info) => self.answer(info.query.original(), request.src()).await,
            Err(_) => (ResponseCode::FormErr, Vec::new()),
        };
        let mut metadata = Metadata::response_from_request(&request.metadata);
        metadata.response_code = code;
        metadata.authoritative = matches!(code, ResponseCode::NoError | ResponseCode::NXDomain);
        let soa = (metadata.authoritative && answers.is_empty()).then(|| self.soa());
        let edns = request.edns.as_ref().map(|_| {
            let mut edns = Edns::new();
            edns.set_max_payload(UDP_BYTES).set_rcode_high(code.high());
            edns
        });
        let builder = MessageResponseBuilder::new(&request.queries, edns.as_ref());
        let sent = out.send_response(builder.build(metadata, &answers, [], &soa, [])).await;
        sent.unwrap_or_else(|_| Header { metadata, counts: HeaderCounts::default() }.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_private_address_is_given_only_to_its_own_network() {
        let is_given = |own: &str, asker: &str| is_of_use_to(own.parse().unwrap(), asker.parse().unwrap());
        assert!(is_given("93.184.216.34", "93.184.216.35") && is_given("10.0.0.1", "10.0.0.2"));
        assert!(!is_given("10.0.0.1", "93.184.216.35") && !is_given("10.0.0.1", "::ffff:93.184.216.35"));
    }
}
