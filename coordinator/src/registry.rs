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

use crate::membership::Membership;
use crate::record::{self, Record};
use crate::settings::Settings;

pub const NO_SUCH_NODE: ApiError = ApiError::NotFound("there is no such node");

pub struct Registry {
    /// Taken before the journal's lock, never after it, and never held across an `await`.
    pub membership: RwLock<Membership>,
    pub settings: Settings,
    pub upstream: Arc<Upstream>,
    pub records: Records,
    /// Starts at random, so that a restart does not repeat the ids that a node remembers.
    pub next_job: AtomicU64,
    pub served_locally: AtomicU64,
}

impl Registry {
    pub fn load(builder: &GatewayBuilder, settings: Settings) -> Result<Arc<Self>, JournalError> {
        let registry = Arc::new(Self {
            membership: RwLock::default(),
            settings,
            upstream: builder.upstream.clone(),
            records: builder.journal.records(),
            next_job: AtomicU64::new(rand::random()),
            served_locally: AtomicU64::new(0),
        });
        let weak = Arc::downgrade(&registry);
        builder.journal.follow(move |news| {
            if let Some(Err(error)) = weak.upgrade().map(|registry| registry.apply_news(news)) {
                tracing::error!("the registry may be out of date: {error}");
            }
        });
        registry.apply_news(News::Everything)?;
        Ok(registry)
    }

    fn apply_news(&self, news: News<'_>) -> Result<(), JournalError> {
        match news {
            News::Record { table: record::TABLE, key } => {
                let mut membership = self.membership.write();
                self.records
                    .read(record::TABLE, key)?
                    .map_or(Ok(()), |bytes| self.put(&mut membership, &bytes))
            }
            News::Everything => {
                let mut membership = self.membership.write();
                self.records
                    .scan(record::TABLE)?
                    .iter()
                    .try_for_each(|(_, bytes)| self.put(&mut membership, bytes))
            }
            // A welcome has a node ask which coordinators there are.
            News::Members => {
                self.membership.read().links().for_each(|link| link.welcome());
                Ok(())
            }
            News::Record { .. } | News::Reply(_) => Ok(()),
        }
    }

    fn put(&self, membership: &mut Membership, stored: &[u8]) -> Result<(), JournalError> {
        let record = Record::read(stored)?;
        let is_active = record.is_alive(self.settings.nodes.heartbeat_interval, Timestamp::now());
        membership.put(record, is_active);
        Ok(())
    }

    pub fn domain(&self, id: NodeId) -> String {
        format!("{id}.{}", self.settings.dns.zone)
    }

    /// `name` is a node's domain or its bare id, lower-cased and with no last dot.
    pub fn id_of(&self, name: &str) -> Option<NodeId> {
        let (id, zone) = name.split_once('.').unwrap_or((name, &self.settings.dns.zone));
        id.parse().ok().filter(|_| zone == self.settings.dns.zone)
    }

    /// Changes a member's record, durably.
    pub async fn change<E: From<ApiError>>(
        &self,
        id: NodeId,
        change: impl FnOnce(&mut Record) -> Result<(), E>,
    ) -> Result<(), E> {
        let changing = self.records.update(|| {
            let (mut membership, now) = (self.membership.write(), Timestamp::now());
            let mut record = membership.members().get(&id).ok_or(NO_SUCH_NODE)?.record.clone();
            change(&mut record)?;
            record.updated_at = now;
            let commit = self.records.write(vec![record.edit()]);
            let is_active = record.is_alive(self.settings.nodes.heartbeat_interval, now);
            membership.put(record, is_active);
            Ok::<_, E>(commit)
        });
        let commit = changing.await.map_err(ApiError::from)??;
        Ok(commit.await.map_err(ApiError::from)?)
    }
}
