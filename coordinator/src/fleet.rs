//! The registry: the roster, kept in step with the journal.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::RwLock;
use tollmesh_core::node::NodeId;
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::failure::Failure;
use tollmesh_gateway::gateway::Base;
use tollmesh_gateway::upstream::Upstream;
use tollmesh_store::journal::News;
use tollmesh_store::{JournalError, Records};

use crate::record::{self, Record};
use crate::roster::Roster;
use crate::settings::Settings;

pub const NO_SUCH_NODE: Failure = Failure::NotFound("there is no such node");

pub struct Fleet {
    /// Taken before the journal's lock, never after it, and never held across an `await`.
    pub roster: RwLock<Roster>,
    pub settings: Settings,
    pub upstream: Arc<Upstream>,
    pub records: Records,
    /// Starts at random, so that a restart does not repeat the ids that a node remembers.
    pub next_job: AtomicU64,
    pub served_locally: AtomicU64,
}

impl Fleet {
    pub fn load(base: &Base, settings: Settings) -> Result<Arc<Self>, JournalError> {
        let fleet = Arc::new(Self {
            roster: RwLock::default(),
            settings,
            upstream: base.upstream.clone(),
            records: base.journal.records(),
            next_job: AtomicU64::new(rand::random()),
            served_locally: AtomicU64::new(0),
        });
        let weak = Arc::downgrade(&fleet);
        base.journal.follow(move |news| {
            if let Some(Err(error)) = weak.upgrade().map(|fleet| fleet.hear(news)) {
                tracing::error!("the registry may be out of date: {error}");
            }
        });
        fleet.hear(News::Everything)?;
        Ok(fleet)
    }

    fn hear(&self, news: News<'_>) -> Result<(), JournalError> {
        match news {
            News::Record { table: record::TABLE, key } => {
                let mut roster = self.roster.write();
                self.records.read(record::TABLE, key)?.map_or(Ok(()), |bytes| self.put(&mut roster, &bytes))
            }
            News::Everything => {
                let mut roster = self.roster.write();
                self.records
                    .scan(record::TABLE)?
                    .iter()
                    .try_for_each(|(_, bytes)| self.put(&mut roster, bytes))
            }
            // A welcome has a node ask which coordinators there are.
            News::Members => {
                self.roster.read().links().for_each(|link| link.welcome());
                Ok(())
            }
            News::Record { .. } | News::Reply(_) => Ok(()),
        }
    }

    fn put(&self, roster: &mut Roster, stored: &[u8]) -> Result<(), JournalError> {
        let record = Record::read(stored)?;
        let is_active = record.is_alive(self.settings.nodes.heartbeat_interval, Timestamp::now());
        roster.put(record, is_active);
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
    pub async fn change<E: From<Failure>>(
        &self,
        id: NodeId,
        change: impl FnOnce(&mut Record) -> Result<(), E>,
    ) -> Result<(), E> {
        let changing = self.records.update(|| {
            let (mut roster, now) = (self.roster.write(), Timestamp::now());
            let mut record = roster.members().get(&id).ok_or(NO_SUCH_NODE)?.record.clone();
            change(&mut record)?;
            record.updated_at = now;
            let commit = self.records.write(vec![record.edit()]);
            let is_active = record.is_alive(self.settings.nodes.heartbeat_interval, now);
            roster.put(record, is_active);
            Ok::<_, E>(commit)
        });
        let commit = changing.await.map_err(Failure::from)??;
        Ok(commit.await.map_err(Failure::from)?)
    }
}
