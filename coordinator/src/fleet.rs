//! The registry: the roster, kept in step with the journal.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::RwLock;
use tollmesh_core::limits::Limits;
use tollmesh_core::node::NodeId;
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::failure::Failure;
use tollmesh_gateway::gateway::Base;
use tollmesh_gateway::upstream::Upstream;
use tollmesh_store::{Commit, JournalError, Records};

use crate::record::{self, Record};
use crate::roster::Roster;
use crate::settings::Settings;

pub const NO_SUCH_NODE: Failure = Failure::NotFound("there is no such node");

pub struct Fleet {
    /// Taken before the journal's lock, never after it, and never held across an `await`.
    pub roster: RwLock<Roster>,
    pub settings: Settings,
    pub limits: Limits,
    pub upstream: Arc<Upstream>,
    pub records: Records,
    /// Starts at random, so that a restart does not repeat the ids that a node remembers.
    pub next_job: AtomicU64,
    pub served_locally: AtomicU64,
}

impl Fleet {
    pub fn load(base: &Base, settings: Settings) -> Result<Self, JournalError> {
        let (records, mut roster) = (base.journal.records(), Roster::default());
        for (_, bytes) in records.scan(record::TABLE)? {
            let record = Record::read(&bytes)?;
            let is_active = record.is_alive(settings.nodes.heartbeat_interval, Timestamp::now());
            roster.put(record, is_active);
        }
        Ok(Self {
            roster: RwLock::new(roster),
            settings,
            limits: base.config.limits.clone(),
            upstream: base.upstream.clone(),
            records,
            next_job: AtomicU64::new(rand::random()),
            served_locally: AtomicU64::new(0),
        })
    }

    pub fn domain(&self, id: NodeId) -> String {
        format!("{id}.{}", self.settings.dns.zone)
    }

    /// `name` is a node's domain or its bare id, lower-cased and with no last dot.
    pub fn id_of(&self, name: &str) -> Option<NodeId> {
        let (id, zone) = name.split_once('.').unwrap_or((name, &self.settings.dns.zone));
        id.parse().ok().filter(|_| zone == self.settings.dns.zone)
    }

    /// Changes a member's record. It takes effect at once, and is on the disk when the commit ends.
    pub fn change<E: From<Failure>>(
        &self,
        id: NodeId,
        change: impl FnOnce(&mut Record) -> Result<(), E>,
    ) -> Result<Commit, E> {
        let (mut roster, now) = (self.roster.write(), Timestamp::now());
        let mut record = roster.members().get(&id).ok_or(NO_SUCH_NODE)?.record.clone();
        change(&mut record)?;
        record.updated_at = now;
        let commit = self.records.write(vec![record.edit()]);
        let is_active = record.is_alive(self.settings.nodes.heartbeat_interval, now);
        roster.put(record, is_active);
        Ok(commit)
    }
}
