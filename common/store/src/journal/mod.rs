//! All that must never be lost: runs, money and the records kept beside them.
//!
//! The live state is in memory behind one lock, so each operation is atomic and takes no I/O. One
//! writer appends what changed to the disk in batches. An operation that must be durable before its
//! caller acts returns a [`Commit`]. After a failed write every operation fails, until a restart.
//!
//! [`shared`] puts the same books in PostgreSQL, for several coordinators.

mod answered;
mod backup;
mod books;
mod challenged;
mod history;
mod hold;
mod identity;
mod ledger;
mod log;
mod money;
mod payout_hold;
mod records;
mod requests;
mod runs;
mod shared;
#[cfg(test)]
mod tests;
mod url_writes;
mod writer;

use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex, MutexGuard};
use tollmesh_core::limits::Limits;
use tollmesh_core::payment::MoneyKind;
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::time::Timestamp;

pub use self::backup::restore;
use self::books::Books;
pub use self::history::Entry;
pub use self::hold::Hold;
use self::identity::Identity;
pub use self::ledger::{Balance, Creditor, Earnings, Payout, Totals};
pub use self::money::Audit;
pub use self::records::Records;
pub use self::requests::{Found, SMALL_REPLY_BYTES};
pub use self::runs::{BeginError, Claim, Earner, Funding, StepError};
use self::shared::Cluster;
pub use self::shared::{Lock, Moved, News, move_to};
use self::url_writes::UrlWrites;
pub use self::writer::{Batch, Commit};
use crate::JournalError;
use crate::disk::{Disk, FileDisk};

/// The journal's own tables.
mod table {
    pub(crate) use crate::disk::LOG;

    pub const META: &str = "journal.meta";
    /// Writes' replies, and in a shared journal reads' too, by run.
    pub const REPLIES: &str = "journal.replies";
    /// The run of every payment whose run is over.
    pub const SPENT: &str = "journal.spent";
    /// Those runs, as they ended.
    pub const HISTORY: &str = "journal.history";
    pub const PAYOUTS: &str = "journal.payouts";
}

#[derive(Clone)]
pub struct Journal(Arc<Shared>);

struct Shared {
    books: Mutex<Books>,
    /// Also in the books, whose lock a cache hit must not wait for.
    url_writes: Arc<UrlWrites>,
    work: Condvar,
    disk: Arc<dyn Disk>,
    limits: Reloadable<Limits>,
    identity: Identity,
    writer: Mutex<Option<JoinHandle<()>>>,
    cluster: Option<Arc<Cluster>>,
}

impl Shared {
    fn new(
        books: Books,
        disk: Arc<dyn Disk>,
        limits: &Limits,
        identity: Identity,
        cluster: Option<Arc<Cluster>>,
    ) -> Self {
        let url_writes = books.url_writes.clone();
        let (books, limits) = (Mutex::new(books), Reloadable::new(*limits));
        Self {
            books,
            url_writes,
            work: Condvar::new(),
            disk,
            limits,
            identity,
            writer: Mutex::default(),
            cluster,
        }
    }
}

impl Journal {
    /// Opens or creates the journal at `path`, and starts its writer.
    pub fn open(path: &Path, kind: MoneyKind, limits: &Limits) -> Result<Self, JournalError> {
        let disk = Arc::new(FileDisk::open(path)?);
        let journal = Self::load(disk.clone(), kind, limits, Timestamp::now())?;
        disk.accept()?;
        // Shows that the disk takes writes before anything is sold.
        journal.write_batch()?;
        journal.start_writer();
        Ok(journal)
    }

    /// Reads `disk` and ends what a restart ends. Nothing is written until the caller writes a batch.
    pub fn load(
        disk: Arc<dyn Disk>,
        kind: MoneyKind,
        limits: &Limits,
        now: Timestamp,
    ) -> Result<Self, JournalError> {
        let (identity, edits) = Identity::read_or_make(&*disk, kind)?;
        let mut books = log::replay(&*disk, None)?;
        books.stage(edits);
        let journal = Self(Arc::new(Shared::new(books, disk, limits, identity, None)));
        while journal.sweep_some(now)? {}
        Ok(journal)
    }

    /// Random, and fixed for the journal's life. Secrets that are sold derive from it.
    pub fn server_key(&self) -> &[u8; 32] {
        &self.0.identity.server_key
    }

    pub fn limits(&self) -> Limits {
        self.0.limits.get()
    }

    pub fn set_limits(&self, limits: Limits) {
        self.0.limits.set(limits);
    }

    pub fn records(&self) -> Records {
        Records(self.clone())
    }

    /// Why nothing more can be charged, if that is so.
    pub fn failure(&self) -> Option<JournalError> {
        self.books().err()
    }

    fn books(&self) -> Result<MutexGuard<'_, Books>, JournalError> {
        let books = self.0.books.lock();
        books.failure.clone().map_or(Ok(books), Err)
    }

    /// For what was taken in `term`, and is void once that has ended.
    fn books_of(&self, term: u32) -> Result<MutexGuard<'_, Books>, JournalError> {
        self.books().and_then(|books| if books.term == term { Ok(books) } else { Err(JournalError::Away) })
    }
}
