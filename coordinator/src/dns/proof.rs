//! The TXT record with which a node proves its name to an ACME authority.

use std::time::Duration;

use anyhow::Context;
use hickory_proto::rr::rdata::TXT;
use hickory_proto::rr::{Name, RData, Record, RecordType};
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

fn record(name: &Name, value: &str) -> Option<Record> {
    Some(Record::from_rdata(name.clone(), 1, RData::TXT(TXT::try_new([value.as_bytes()].into_iter()).ok()?)))
}

/// For our own server.
pub async fn current(registry: &Registry, id: NodeId, name: &Name) -> Option<Record> {
    // Anyone can send a query, so only one about a member may cost a read of the store.
    registry.membership.read().members().get(&id)?;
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
