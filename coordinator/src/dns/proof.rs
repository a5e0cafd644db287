//! The TXT record with which a node proves its name to an ACME authority.

use std::time::Duration;

use anyhow::Context;
use hickory_proto::rr::rdata::TXT;
use hickory_proto::rr::{Name, RData, Record, RecordType};
use tokio::sync::{Mutex, Semaphore};
use tollmesh_core::node::NodeId;
use tollmesh_core::time::Timestamp;
use tollmesh_store::Edit;

use super::{DnsBackend, DnsPublisher};
use crate::registry::Registry;
use crate::settings::dns_name;

pub const LABEL: &str = "_acme-challenge.";
/// By node: when its proof expires, and the proof.
const TABLE: &str = "nodes.proofs";
const LIFE: Duration = Duration::from_secs(3600);
/// An authority asks from several places at once.
const QUERIES_MAX: usize = 64;

fn record(name: &Name, value: &str) -> Option<Record> {
    Some(Record::from_rdata(name.clone(), 1, RData::TXT(TXT::try_new([value.as_bytes()].into_iter()).ok()?)))
}

/// For our own server. Anyone can send a query, so proofs are read one at a time, and leave the store to paid work.
pub struct ProofReader {
    places: Semaphore,
    turn: Mutex<()>,
}

/// Too many queries are waiting already.
pub struct Busy;

impl ProofReader {
    pub fn new() -> Self {
        Self { places: Semaphore::new(QUERIES_MAX), turn: Mutex::default() }
    }

    pub async fn current(
        &self,
        registry: &Registry,
        id: NodeId,
        name: &Name,
    ) -> Result<Option<Record>, Busy> {
        if !registry.membership.read().members().contains_key(&id) {
            return Ok(None);
        }
        self.in_turn(read(registry, id, name)).await
    }

    async fn in_turn<T>(&self, read: impl Future<Output = T>) -> Result<T, Busy> {
        let _place = self.places.try_acquire().map_err(|_| Busy)?;
        let _turn = self.turn.lock().await;
        Ok(read.await)
    }
}

async fn read(registry: &Registry, id: NodeId, name: &Name) -> Option<Record> {
    let row = registry.records.read(TABLE, &id.0).await.ok()??;
    let (expires_at, value) = row.split_first_chunk()?;
    let is_fresh = Timestamp::now().millis() < u64::from_be_bytes(*expires_at);
    record(name, &String::from_utf8_lossy(value)).filter(|_| is_fresh)
}

impl DnsPublisher {
    /// `None` removes it.
    pub async fn set_proof(&self, id: NodeId, value: Option<&str>) -> anyhow::Result<()> {
        let zone = dns_name(&self.registry.settings.dns.zone).context("dns.zone is not a name")?;
        let name =
            zone.prepend_label(id.to_string())?.prepend_label(LABEL.trim_end_matches('.').as_bytes())?;
        match &self.backend {
            DnsBackend::Nobody => anyhow::bail!("this coordinator keeps no DNS"),
            DnsBackend::Operator(updater) => {
                updater
                    .replace(&zone, &name, &[RecordType::TXT], value.and_then(|value| record(&name, value)))
                    .await
            }
            DnsBackend::Own(_) => {
                let expires_at = (Timestamp::now() + LIFE).millis().to_be_bytes();
                let edit =
                    value.map(|value| Edit::put(TABLE, id.0, [&expires_at, value.as_bytes()].concat()));
                Ok(self
                    .registry
                    .records
                    .write(vec![edit.unwrap_or_else(|| Edit::delete(TABLE, id.0))])
                    .await?)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_flood_of_queries_makes_one_read_at_a_time_and_a_short_line() {
        let (reader, reads) = (ProofReader::new(), Cell::new(0));
        let stuck = async || {
            reads.set(reads.get() + 1);
            std::future::pending::<()>().await;
        };
        let mut queries: Vec<_> = (0..100).map(|_| Box::pin(reader.in_turn(stuck()))).collect();
        assert_eq!(queries.iter_mut().filter_map(FutureExt::now_or_never).count(), 100 - QUERIES_MAX);
        assert_eq!(reads.get(), 1);
    }
}
