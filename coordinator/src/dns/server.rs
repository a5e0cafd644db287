//! The coordinator's own authoritative server, over UDP and TCP. It answers for one zone, and never recurses.

use std::net::{IpAddr, SocketAddr};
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
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::limit_monitor::LimitMonitor;
use tollmesh_program::accept::open_files_max;
use tollmesh_program::address::listen;

use super::{address_record, proof};
use crate::registry::Registry;
use crate::settings::dns_name;

/// The largest datagram that is never fragmented.
const UDP_BYTES: u16 = 1232;
/// A free TCP port may be taken for UDP.
const PORTS_TRIED: usize = 20;

#[derive(Clone)]
struct Zone {
    registry: Arc<Registry>,
    apex: Name,
    servers: Vec<Name>,
    /// The default name server's name, and its address if we listen on one in particular.
    own: Option<(Name, IpAddr)>,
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
    let default = apex.prepend_label("ns")?;
    let own = (servers.is_empty() && !address.ip().is_unspecified()).then(|| (default.clone(), address.ip()));
    if servers.is_empty() {
        servers.push(default);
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
    let zone = Zone { registry, apex, servers, own };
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

impl Zone {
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

    /// All of a name's records; none if there is no such name.
    async fn records_of(&self, name: &Name) -> Vec<Record> {
        if *name == self.apex {
            let servers = self.servers.iter().map(|server| self.record(RData::NS(NS(server.clone()))));
            return servers.chain([self.soa()]).collect();
        }
        let record = |address: &IpAddr| address_record(name, self.registry.settings.dns.ttl, *address);
        if let Some((_, address)) = self.own.as_ref().filter(|(own, _)| own == name) {
            return vec![record(address)];
        }
        let text = name.to_lowercase().to_ascii();
        let id_of = |text: &str| self.registry.id_of(text.trim_end_matches('.'));
        if let Some(id) = text.strip_prefix(proof::LABEL).and_then(id_of) {
            return proof::current(&self.registry, id, name).await.into_iter().collect();
        }
        let id = id_of(&text);
        id.map(|id| self.registry.membership.read().addresses(id).iter().map(record).collect())
            .unwrap_or_default()
    }

    async fn answer(&self, query: &Query) -> (ResponseCode, Vec<Record>) {
        let kind = query.query_type();
        let is_ours = query.query_class() == DNSClass::IN && self.apex.zone_of(query.name());
        if !is_ours || matches!(kind, RecordType::AXFR | RecordType::IXFR) {
            return (ResponseCode::Refused, Vec::new());
        }
        let mut records = self.records_of(query.name()).await;
        let code = if records.is_empty() { ResponseCode::NXDomain } else { ResponseCode::NoError };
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
            Ok(info) => self.answer(info.query.original()).await,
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
