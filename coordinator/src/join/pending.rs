//! From a place to a member, or to nothing, whether or not its caller and its process are still there.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::bail;
use tollmesh_core::guard::Guard;
use tollmesh_core::node::NodeId;
use tollmesh_core::run::{Event, ProductKind, Run, State, StoredRun};
use tollmesh_core::shares::CallerId;
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::error::ApiError;
use tollmesh_store::JournalError;
use tollmesh_store::journal::RunLock;

use crate::error::NodeRouteError;
use crate::membership::PendingJoin;
use crate::record::{JoinRequest, Record};
use crate::state::Coordinator;
use tollmesh_gateway::fields::Fields;

pub(super) fn record_of(run: &Run) -> Option<Result<Record, JournalError>> {
    run.purchase().filter(|_| is_join(run)).map(|purchase| Record::read(&purchase.terms))
}

impl Coordinator {
    /// Runs that may still end in a member. An overdue one cannot: its money is credited if it lands.
    async fn open_joins(&self) -> Result<BTreeMap<NodeId, (Arc<StoredRun>, Record)>, JournalError> {
        let mut open = BTreeMap::new();
        for stored in self.journal.runs.unfinished_purchases(ProductKind::Join).await? {
            if stored.run.state != State::Overdue
                && let Some(record) = record_of(&stored.run).transpose()?
            {
                open.insert(record.id(), (stored, record));
            }
        }
        Ok(open)
    }

    /// Adds a pending join for each open one that this process does not know of, as after a start or on another
    /// coordinator, and removes those that nobody attends and that have ended. Returns the unattended ones' runs.
    pub(crate) async fn sync_pending_joins(&self) -> Result<Vec<(Arc<StoredRun>, Record)>, JournalError> {
        let mut open = self.open_joins().await?;
        // A join that has just ended elsewhere must be known as a member before its reservation goes.
        let ended: Vec<NodeId> = {
            let membership = self.registry.membership.read();
            let unattended = membership.pending_joins().iter().filter(|(_, pending)| !pending.is_attended);
            unattended.map(|(id, _)| *id).filter(|id| !open.contains_key(id)).collect()
        };
        for id in ended {
            self.journal.cluster.catch_up().await?;
            // So must one of our own whose last commit was in doubt, since no news comes of that.
            let stored = self.registry.records.read(crate::record::TABLE, &id.0).await?;
            let record = stored.as_deref().map(Record::read).transpose()?.filter(|record| !record.departed);
            if let Some(record) =
                record.filter(|_| !self.registry.membership.read().members().contains_key(&id))
            {
                self.admit(record);
            }
        }
        let mut membership = self.registry.membership.write();
        let unattended =
            membership.pending_joins().iter().filter(|(_, pending)| !pending.is_attended).map(|(id, _)| *id);
        for ended in unattended.filter(|id| !open.contains_key(id)).collect::<Vec<_>>() {
            membership.remove_pending_join(ended);
        }
        open.retain(|id, _| membership.pending_joins().get(id).is_none_or(|pending| !pending.is_attended));
        for (stored, record) in open.values() {
            let payment = stored.run.bound_payment().map(|bound| bound.payment.id);
            membership.add_pending_join(PendingJoin {
                record: record.clone(),
                payment,
                balance: None,
                is_attended: false,
            });
        }
        Ok(open.into_values().collect())
    }

    pub(crate) async fn finish_pending_joins(&self) -> Result<(), ApiError> {
        let journal = &self.journal;
        if !journal.cluster.is_shared()
            && self.registry.membership.read().pending_joins().values().all(|pending| pending.is_attended)
        {
            return Ok(());
        }
        for (stored, record) in
            self.sync_pending_joins().await?.into_iter().filter(|(stored, _)| !stored.run.is_pending())
        {
            if let Some(lock) = journal.runs.lock(&stored).await? {
                self.register(lock, record).await?;
            }
        }
        Ok(())
    }

    /// Removes the nodes whose join price was taken back, because its payment never landed.
    pub(crate) async fn remove_unpaid_nodes(&self) -> Result<(), ApiError> {
        let finality = &self.journal.finality;
        for (run, terms) in finality.revoked_joins().await? {
            let id = Record::read(&terms)?.id();
            if self.registry.membership.read().members().contains_key(&id) {
                self.remove_node(id).await?;
                tracing::warn!("node {id} is removed, because the payment for its join never landed");
            }
            finality.forget_revoked_join(run).await?;
        }
        Ok(())
    }

    /// The run ends and the record is stored in one write.
    pub(super) async fn register(&self, lock: RunLock, mut record: Record) -> Result<(), ApiError> {
        let (id, now) = (record.id(), Timestamp::now());
        (record.heartbeat.at, record.updated_at) = (now, now);
        record.earnings_percent.get_or_insert(self.registry.settings.nodes.earnings_percent);
        // Or the call with which it once left could be played again.
        record.last_signed_at =
            self.registry.membership.read().record(id).map(|old| old.last_signed_at).unwrap_or_default();
        lock.commit(Event::Delivered, None, vec![record.edit()], self.journal.now()).await?;
        tracing::info!("node {id} has joined, for ${}", record.price_usd);
        self.admit(record);
        Ok(())
    }

    fn admit(&self, record: Record) {
        let mut membership = self.registry.membership.write();
        let (id, link) = (record.id(), membership.link_of(&record.form.key).cloned());
        membership.put(record, true);
        membership.remove_pending_join(id);
        if let Some(link) = link {
            link.welcome();
        }
    }

    /// For `tollmesh dev`: benchmarks a loopback node, and registers it unpaid. `form` is a join's body.
    /// A member keeps its history, and takes its new address.
    pub async fn enroll(&self, form: &[u8]) -> anyhow::Result<()> {
        let form = JoinRequest::read(&Fields::parse(form)?)?;
        let findings = match self.benchmark(&form, Guard { allow_loopback: true }, CallerId::MANY).await {
            Ok(findings) => findings,
            Err(NodeRouteError::Benchmark { reason, .. }) => bail!("a node failed its benchmark: {reason}"),
            Err(other) => bail!("a node could not be benchmarked: {other:?}"),
        };
        let (id, now) = (form.key.node_id(), Timestamp::now());
        let mut record = Record::new(form, findings, 0, self.registry.settings.nodes.earnings_percent, now);
        if let Some(old) = self.registry.membership.read().record(id) {
            (record.created_at, record.trusted) = (old.created_at, old.trusted && !old.departed);
        }
        self.registry.records.write(vec![record.edit()]).await?;
        self.admit(record);
        self.names.publish(id).await
    }
}

pub(super) fn is_join(run: &Run) -> bool {
    run.purchase().is_some_and(|purchase| purchase.product == ProductKind::Join)
}
