//! The one trait that a store implements.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use smallvec::SmallVec;
use tollmesh_core::digest::Digest;
use tollmesh_core::key::{RequestKey, UrlKey};
use tollmesh_core::ledger::{Audit, Entry, Position, Sums, Total};
use tollmesh_core::payment::{Asset, PaymentId};
use tollmesh_core::reply::ReplyQuery;
use tollmesh_core::run::{ProductKind, RunId, StoredRun};
use tollmesh_core::time::Timestamp;

use super::change::Change;
use super::cluster::ClusterState;
use super::commit::Commit;
use super::key::BalanceKey;
use super::load::Load;
use super::url_writes::UrlWrites;
use crate::error::JournalError;

/// Asks for all the runs that one caller could be concerned with.
#[derive(Default)]
pub struct RunQuery {
    /// The runs that were still under these keys at `arrived`.
    pub keys: SmallVec<[RequestKey; 2]>,
    pub arrived: Timestamp,
    /// The run that this payment is bound to, however long ago it ended.
    pub payment: Option<PaymentId>,
    /// A store that others write to also brings [`Store::url_writes`] up to date for this URL.
    pub url: Option<UrlKey>,
}

/// Picks among the unfinished runs.
#[derive(Clone, Copy)]
pub enum RunFilter {
    /// Those with no owner that time changes at or before this moment.
    Due(Timestamp),
    /// Those whose payment has no known outcome.
    Pending,
    Purchases(ProductKind),
    /// The purchase whose secret has this digest.
    Secret(Digest),
}

#[derive(Clone, Copy)]
pub enum KeyQuery<'a> {
    Id(RunId),
    Digest(Digest),
    /// The open keys of the balances that this address bought.
    Buyer(&'a str),
    /// All open keys.
    Open,
}

#[derive(Clone)]
pub struct EntryQuery {
    pub scope: EntryScope,
    pub range: Range<Position>,
    pub is_newest_first: bool,
    pub limit: usize,
}

#[derive(Clone, PartialEq, Eq)]
pub enum EntryScope {
    All,
    Balance(RunId),
    Run(RunId),
    /// A wallet's address. Its balances' entries are its own too.
    Payer(String),
}

/// Changes are applied in the order in which they are submitted. A read sees every change whose [`Commit`] has
/// ended, and may see later ones. While the store is down, reads fail at once.
#[async_trait]
pub trait Store: Send + Sync {
    fn submit(&self, change: Change) -> Commit;

    /// Submits a change that nobody waits for, which may therefore wait for the next batch.
    fn submit_unawaited(&self, change: Change);

    /// Ends when all that this process has submitted so far is durable.
    fn flush(&self) -> Commit;

    /// Ends when this process has had the news of all that other members had committed before the call.
    async fn catch_up(&self) -> Result<(), JournalError>;

    fn now(&self) -> Timestamp;

    /// Why the store is down, if it is.
    fn failure(&self) -> Option<JournalError>;

    fn cluster(&self) -> &ClusterState;

    fn url_writes(&self) -> &UrlWrites;

    /// An id that no run has had or will have.
    async fn next_id(&self) -> Result<RunId, JournalError>;

    async fn find_runs(&self, query: &RunQuery) -> Result<Vec<Arc<StoredRun>>, JournalError>;

    /// A run that is unfinished, or that a payment paid for.
    async fn run(&self, id: RunId) -> Result<Option<Arc<StoredRun>>, JournalError>;

    async fn unfinished_runs(
        &self,
        filter: RunFilter,
        limit: usize,
    ) -> Result<Vec<Arc<StoredRun>>, JournalError>;

    /// The runs that payments paid for, in the order of their ids.
    async fn paid_runs(
        &self,
        ids: Range<RunId>,
        is_newest_first: bool,
        limit: usize,
    ) -> Result<Vec<Arc<StoredRun>>, JournalError>;

    /// The runs for which `StoredRun::is_extended_by` holds. Those that it has returned before may be left out.
    async fn runs_to_extend(&self, query: &ReplyQuery) -> Result<Vec<RunId>, JournalError>;

    /// A reply is never returned before it is durable.
    async fn reply(&self, run: &StoredRun) -> Result<Option<Bytes>, JournalError>;

    async fn load(&self) -> Result<Load, JournalError>;

    async fn keys(&self, query: KeyQuery<'_>) -> Result<Vec<BalanceKey>, JournalError>;

    async fn total(&self, asset: &Asset, total: &Total) -> Result<i128, JournalError>;

    /// The totals whose names begin with `prefix`, in every asset.
    async fn totals(&self, prefix: &str) -> Result<Sums, JournalError>;

    async fn entries(&self, query: EntryQuery) -> Result<Vec<Entry>, JournalError>;

    /// Replaces entries by summaries that have the positions of some of them, and corrects the checksum.
    async fn fold(&self, entries: Vec<Entry>, summaries: Vec<Entry>) -> Result<(), JournalError>;

    /// Reads the whole ledger as it is at one moment.
    async fn audit(&self) -> Result<Audit, JournalError>;

    async fn record(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, JournalError>;

    /// The rows of a table whose keys begin with `prefix`, in the order of their keys.
    async fn records(&self, table: &str, prefix: &[u8]) -> Result<Vec<(Vec<u8>, Bytes)>, JournalError>;

    /// Writes a backup of all that is durable to a file.
    async fn back_up(&self, path: &std::path::Path) -> Result<(), JournalError>;

    /// Changes whenever the store has been restored by some other means than ours.
    async fn fingerprint(&self) -> Result<String, JournalError>;

    /// Writes what is left, and refuses all that comes later.
    async fn close(&self) -> Result<(), JournalError>;
}
