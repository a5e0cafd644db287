//! The other coordinators that share a journal. Over an embedded store there are none, and nothing here waits.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tollmesh_core::run::Member;

use crate::backend::{Change, Edit, News, Store};
use crate::error::JournalError;

/// By name, the member that holds each lock.
const LOCKS: &str = "journal.locks";
const POLL_INTERVAL: Duration = Duration::from_millis(25);

#[derive(Clone)]
pub struct Cluster(pub(super) Arc<dyn Store>);

/// It lasts no longer than its holder's lease, so a holder that freezes loses it.
#[must_use]
pub struct Lock {
    cluster: Cluster,
    name: &'static str,
    holder: Member,
}

fn holder_row(holder: Member) -> Bytes {
    holder.to_be_bytes().to_vec().into()
}

/// Drops `work` if `member` loses its lease, since another coordinator may then take the work up.
pub(super) async fn while_member<T>(
    store: &dyn Store,
    member: Member,
    work: impl Future<Output = T>,
) -> Result<T, JournalError> {
    let mut me = store.cluster().me.subscribe();
    tokio::select! {
        biased;
        _ = me.wait_for(|me| *me != member) => Err(JournalError::Away),
        done = work => Ok(done),
    }
}

impl Cluster {
    pub fn is_shared(&self) -> bool {
        self.0.cluster().is_shared
    }

    /// Whether this is the coordinator that joined first, which does the work that only one should.
    pub fn is_primary(&self) -> bool {
        let cluster = self.0.cluster();
        self.0.failure().is_none() && cluster.members.read().keys().next() == Some(&cluster.me())
    }

    pub fn is_me(&self, member: Member) -> bool {
        self.0.cluster().me() == member
    }

    /// Ends when this coordinator has had the news of all that the others had done before the call.
    pub async fn catch_up(&self) -> Result<(), JournalError> {
        self.0.catch_up().await
    }

    /// Tells the others where nodes reach this one.
    pub fn announce(&self, url: String) {
        *self.0.cluster().own_url.lock() = url;
    }

    /// Where nodes reach each coordinator.
    pub fn urls(&self) -> Vec<String> {
        let members = self.0.cluster().members.read();
        members.values().filter(|url| !url.is_empty()).cloned().collect::<BTreeSet<_>>().into_iter().collect()
    }

    pub fn follow(&self, follower: impl Fn(News<'_>) + Send + Sync + 'static) {
        self.0.cluster().followers.write().push(Box::new(follower));
    }

    /// Drops `work` if this coordinator loses its lease.
    pub async fn while_member<T>(&self, work: impl Future<Output = T>) -> Result<T, JournalError> {
        while_member(&*self.0, self.0.cluster().me(), work).await
    }

    /// Keeps out other coordinators only. The caller keeps out its own tasks, and bounds the wait.
    pub async fn lock(&self, name: &'static str) -> Result<Lock, JournalError> {
        let state = self.0.cluster();
        loop {
            let lock = Lock { cluster: self.clone(), name, holder: state.me() };
            if !self.is_shared() {
                return Ok(lock);
            }
            let held = self.0.record(LOCKS, name.as_bytes()).await?;
            // After the read, so that a holder who has only just joined is among the members.
            self.catch_up().await?;
            let is_taken = state
                .members
                .read()
                .keys()
                .any(|other| *other != lock.holder && held == Some(holder_row(*other)));
            let take = Edit::put(LOCKS, name, holder_row(lock.holder)).only_if(held);
            if !is_taken && self.0.submit(Change::of_edits(vec![take])).was_applied().await? {
                return self.catch_up().await.map(|()| lock);
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}

impl Lock {
    /// Drops `work` if the lock is lost.
    pub async fn guard<T>(&self, work: impl Future<Output = T>) -> Result<T, JournalError> {
        while_member(&*self.cluster.0, self.holder, work).await
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.cluster.is_shared() {
            let release = Edit::delete(LOCKS, self.name).only_if(Some(holder_row(self.holder)));
            self.cluster
                .0
                .submit_unawaited(Change { outlasts_outage: true, ..Change::of_edits(vec![release]) });
        }
    }
}
