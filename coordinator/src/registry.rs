//! The registry: the membership, kept in step with the journal.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::RwLock;
use tollmesh_core::node::NodeId;
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::error::ApiError;
use tollmesh_gateway::gateway::GatewayBuilder;
use tollmesh_gateway::upstream::Upstream;
use tollmesh_store::journal::News;
use tollmesh_store::{JournalError, Records};

use crate::job::JobRunner;
use crate::membership::Membership;
use crate::record::{self, Record};
use crate::settings::Settings;
use crate::trust::TrustRules;

pub const NO_SUCH_NODE: ApiError = ApiError::NotFound("there is no such node");

pub struct Registry {
    /// Taken before the journal's lock, never after it, and never held across an `await`.
    pub membership: RwLock<Membership>,
    pub settings: Settings,
    pub upstream: Arc<Upstream>,
    pub records: Records,
    pub jobs: Arc<JobRunner>,
    pub served_locally: AtomicU64,
    /// By the first byte of a node's id. They keep this process's changes to one node in order.
    changing: [tokio::sync::Mutex<()>; 256],
}

impl Registry {
    pub async fn load(builder: &GatewayBuilder, settings: Settings) -> Result<Arc<Self>, JournalError> {
        let Settings { nodes, is_dev, .. } = &settings;
        let rules = TrustRules { default_trust: nodes.default_trust, is_dev: *is_dev };
        record_missing_shares(&builder.journal.records, nodes.earnings_percent).await?;
        let registry = Arc::new(Self {
            membership: RwLock::new(Membership::new(nodes.earnings_percent)),
            settings,
            upstream: builder.upstream.clone(),
            records: builder.journal.records.clone(),
            jobs: Arc::new(JobRunner::new(builder.upstream.clone(), rules)),
            served_locally: AtomicU64::new(0),
            changing: std::array::from_fn(|_| Default::default()),
        });
        let weak = Arc::downgrade(&registry);
        builder.journal.cluster.follow(move |news| {
            if let Some(Err(error)) = weak.upgrade().map(|registry| registry.apply_news(news)) {
                tracing::error!("the registry may be out of date: {error}");
            }
        });
        registry.reload().await?;
        Ok(registry)
    }

    async fn reload(&self) -> Result<(), JournalError> {
        let rows = self.records.scan(record::TABLE).await?;
        rows.iter().try_for_each(|(_, bytes)| Record::read(bytes).map(|record| self.put(record)))
    }

    fn apply_news(self: Arc<Self>, news: News<'_>) -> Result<(), JournalError> {
        match news {
            News::Record { table: record::TABLE, value: Some(bytes), .. } => self.put(Record::read(bytes)?),
            // A failure ends in the same news again, once the database is back.
            News::Everything => drop(tokio::spawn(async move { self.reload().await })),
            // A welcome has a node ask which coordinators there are.
            News::Members => self.membership.read().links().for_each(|link| link.welcome()),
            News::Record { .. } | News::Reply(_) => {}
        }
        Ok(())
    }

    /// News and this process's own changes can arrive in either order, so the older of two records is dropped.
    fn put(&self, record: Record) {
        let mut membership = self.membership.write();
        if membership.record(record.id()).is_none_or(|known| known.updated_at <= record.updated_at) {
            let is_active = record.is_alive(self.settings.nodes.heartbeat_interval, Timestamp::now());
            membership.put(record, is_active);
        }
    }

    pub fn domain(&self, id: NodeId) -> String {
        format!("{id}.{}", self.settings.dns.zone)
    }

    /// `name` is a node's domain or its bare id, lower-cased and with no last dot.
    pub fn id_of(&self, name: &str) -> Option<NodeId> {
        let (id, zone) = name.split_once('.').unwrap_or((name, &self.settings.dns.zone));
        id.parse().ok().filter(|_| zone == self.settings.dns.zone)
    }

    /// Changes a member's record, durably. `change` is called again if another coordinator changes it first.
    pub async fn change<E: From<ApiError>>(
        &self,
        id: NodeId,
        change: impl Fn(&mut Record) -> Result<(), E>,
    ) -> Result<(), E> {
        let _in_order = self.changing[usize::from(id.0[0])].lock().await;
        loop {
            let stored = self.records.read(record::TABLE, &id.0).await.map_err(ApiError::from)?;
            let record = stored.as_deref().map(Record::read).transpose().map_err(ApiError::from)?;
            let mut record = record.filter(|record| !record.departed).ok_or(NO_SUCH_NODE)?;
            change(&mut record)?;
            record.updated_at = Timestamp::now().max(record.updated_at + std::time::Duration::from_millis(1));
            if self
                .records
                .write(vec![record.edit().only_if(stored)])
                .was_applied()
                .await
                .map_err(ApiError::from)?
            {
                self.put(record);
                return Ok(());
            }
        }
    }
}

/// Gives each node that joined under release 1 the share that holds now, which it then keeps.
async fn record_missing_shares(records: &Records, percent: u64) -> Result<(), JournalError> {
    let mut commits = Vec::new();
    for (_, stored) in records.scan(record::TABLE).await? {
        let record = Record::read(&stored)?;
        if record.earnings_percent.is_none() && !record.departed {
            let edit = Record { earnings_percent: Some(percent), ..record }.edit().only_if(Some(stored));
            commits.push(records.write(vec![edit]));
        }
    }
    for commit in commits {
        // If it is refused, another coordinator has done the same.
        commit.was_applied().await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_release_1_node_keeps_the_share_that_held_at_the_upgrade() {
        let (records, old) = (Records::in_memory(), record::tests::sample());
        records.write(vec![old.edit()]).await.unwrap();
        for percent in [70, 0] {
            record_missing_shares(&records, percent).await.unwrap();
            let stored = records.read(record::TABLE, &old.id().0).await.unwrap().unwrap();
            assert_eq!(Record::read(&stored).unwrap().earnings_percent, Some(70));
        }
    }
}
