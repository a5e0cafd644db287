//! Nodes' names. A name has the addresses on which its node answered, while the node is active or
//! its join holds a place.

mod proof;
mod server;
mod tcp;
mod update;

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use hickory_proto::op::{Message, Query, ResponseCode};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tollmesh_core::node::NodeId;
use tollmesh_gateway::limit_monitor::LimitMonitor;
use tollmesh_store::Edit;

use self::update::Updater;
use crate::registry::Registry;
use crate::settings::{Settings, dns_name};

/// The ids that may have records on the operator's server. A row is written before its records are,
/// so that a start after a crash can remove those of a join that never finished.
const TABLE: &str = "nodes.names";
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_millis(100);
const AFTER_FAILURE: Duration = Duration::from_secs(3);

enum DnsBackend {
    Nobody,
    /// Our own server, which answers straight from the membership.
    Own(SocketAddr),
    Operator(Updater),
}

pub struct DnsPublisher {
    registry: Arc<Registry>,
    backend: DnsBackend,
}

impl DnsPublisher {
    pub async fn start(registry: Arc<Registry>, limits: &LimitMonitor) -> anyhow::Result<Arc<Self>> {
        let dns = &registry.settings.dns;
        let backend = match (&dns.update, dns.listen) {
            (Some(update), _) => DnsBackend::Operator(Updater::new(update)?),
            (None, Some(address)) => DnsBackend::Own(server::start(registry.clone(), address, limits).await?),
            (None, None) => DnsBackend::Nobody,
        };
        let names = Arc::new(Self { registry, backend });
        if matches!(names.backend, DnsBackend::Operator(_)) {
            let rows = names.registry.records.scan(TABLE).await?;
            let ids = rows.into_iter().filter_map(|(key, _)| key.try_into().ok().map(NodeId));
            names.registry.membership.write().stale_names.extend(ids);
        }
        Ok(names)
    }

    pub fn check(settings: &Settings) -> anyhow::Result<()> {
        settings.dns.update.as_ref().map(Updater::new).transpose().map(drop)
    }

    /// Where our own server listens.
    pub fn address(&self) -> Option<SocketAddr> {
        if let DnsBackend::Own(address) = self.backend { Some(address) } else { None }
    }

    /// Brings the operator's server up to date, for ever.
    pub async fn keep_running(self: Arc<Self>) {
        let mut is_failing = false;
        loop {
            let stale = self.registry.membership.write().stale_names.pop_first();
            match stale {
                None => sleep(TICK).await,
                Some(_) if !matches!(self.backend, DnsBackend::Operator(_)) => {}
                Some(id) => {
                    let result = self.publish(id).await;
                    if let Err(error) = &result {
                        if !is_failing {
                            tracing::warn!("DNS records are out of date until this is mended: {error:#}");
                        }
                        sleep(AFTER_FAILURE).await;
                    }
                    is_failing = result.is_err();
                }
            }
        }
    }

    /// Makes a node's records what they should be, and reads them back.
    pub async fn publish(&self, id: NodeId) -> anyhow::Result<()> {
        let wanted = || self.registry.membership.read().addresses(id).to_vec();
        let addresses = wanted();
        let result = self.write_and_read_back(id, &addresses).await;
        // It may have changed meanwhile, and another update may have overtaken this one.
        if result.is_err() || wanted() != addresses {
            self.registry.membership.write().stale_names.insert(id);
        }
        result
    }

    async fn write_and_read_back(&self, id: NodeId, addresses: &[IpAddr]) -> anyhow::Result<()> {
        let Registry { records, settings, .. } = &*self.registry;
        let name = dns_name(&self.registry.domain(id)).context("the zone's name is too long")?;
        let server = match &self.backend {
            DnsBackend::Nobody => return Ok(()),
            DnsBackend::Own(address) => reachable(*address),
            DnsBackend::Operator(updater) => {
                if !addresses.is_empty() && records.read(TABLE, &id.0).await?.is_none() {
                    records.write(vec![Edit::put(TABLE, id.0, "")]).await?;
                }
                let new = addresses.iter().map(|address| address_record(&name, settings.dns.ttl, *address));
                updater.replace(&name.base_name(), &name, &[RecordType::A, RecordType::AAAA], new).await?;
                if addresses.is_empty() {
                    records.write(vec![Edit::delete(TABLE, id.0)]).await?;
                }
                updater.server
            }
        };
        let mut found = BTreeSet::new();
        for kind in [RecordType::A, RecordType::AAAA] {
            let mut query = Message::query();
            query.add_query(Query::query(name.clone(), kind));
            let answer = Message::from_vec(&exchange(server, &query).await?)?;
            let code = answer.metadata.response_code;
            ensure!(
                matches!(code, ResponseCode::NoError | ResponseCode::NXDomain),
                "{server} answered a query: {code}"
            );
            // Where the zone has a wildcard, a name with no records of its own still answers.
            found.extend(answer.answers.iter().filter_map(|record| record.data.ip_addr()));
        }
        ensure!(
            addresses.iter().all(|address| found.contains(address)),
            "{server} does not serve {name} yet"
        );
        Ok(())
    }
}

fn address_record(name: &Name, ttl: Duration, address: IpAddr) -> Record {
    Record::from_rdata(name.clone(), ttl.as_secs() as u32, RData::from(address))
}

fn reachable(mut listening: SocketAddr) -> SocketAddr {
    match listening.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => listening.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => listening.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    listening
}

/// One message and its answer, over TCP.
async fn exchange(server: SocketAddr, message: &Message) -> anyhow::Result<Vec<u8>> {
    let bytes = message.to_vec()?;
    let exchanging = async {
        let mut stream = TcpStream::connect(server).await?;
        stream.write_all(&[&(bytes.len() as u16).to_be_bytes(), &bytes[..]].concat()).await?;
        let mut answer = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut answer).await.map(|_| answer)
    };
    let answer = timeout(EXCHANGE_TIMEOUT, exchanging).await.unwrap_or_else(|late| Err(late.into()));
    answer.with_context(|| format!("the DNS server {server} did not answer"))
}
