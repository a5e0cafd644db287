//! Opening a journal where it is, and taking it from one place to another.
//!
//! For a data folder, the caller keeps other processes out.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tollmesh_core::ledger::AssetAudit;
use tollmesh_core::limits::Limits;
use tollmesh_core::payment::{Asset, MoneyKind};
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::run::RunId;

use crate::backend::payout::hold_row;
use crate::backend::{Identity, Item, META, MOVED, Rates, Store, is_backup, read_backup};
use crate::embedded::folder::{self, Moving};
use crate::error::JournalError;
use crate::format1;
use crate::journal::Journal;
use crate::postgres::{self, DatabaseUrl, PostgresStore};

/// Runs that came after a backup have used numbers that upstreams may remember. So have those of an earlier
/// restore of the same file, which is why a restore skips a random count of numbers.
const IDS_SKIPPED: std::ops::Range<u64> = 1 << 36..1 << 46;

#[derive(Clone)]
pub enum Location {
    Folder(PathBuf),
    Database(DatabaseUrl),
}

/// The money that a config takes.
#[derive(Clone)]
pub struct Currency {
    pub kind: MoneyKind,
    pub rates: Rates,
}

pub struct Moved {
    /// False if an earlier move had done it all.
    pub is_new: bool,
    pub audits: BTreeMap<Asset, AssetAudit>,
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, JournalError> + Send + 'static,
) -> Result<T, JournalError> {
    tokio::task::spawn_blocking(work).await.map_err(JournalError::io)?
}

/// Whether a data folder has a journal, of any format and in any state.
pub fn has_journal(data_dir: &Path) -> bool {
    folder::has_journal(data_dir)
}

impl Location {
    /// Creates the journal if there is none, and migrates it if it has an older format.
    pub async fn open(
        self,
        Currency { kind, rates }: Currency,
        limits: Limits,
    ) -> Result<Journal, JournalError> {
        let limits = Reloadable::new(limits);
        let store: Arc<dyn Store> = match self {
            Self::Folder(data_dir) => {
                let (rates, limits) = (rates.clone(), limits.clone());
                Arc::new(blocking(move || folder::open(&data_dir, kind, &rates, limits)).await?)
            }
            Self::Database(url) => Arc::new(PostgresStore::open(url, kind, &rates, limits.clone()).await?),
        };
        Journal::over(store, kind, rates, limits).await
    }

    /// Finds what [`Self::open`] would refuse, and tries any migration on a copy. Returns whether one is needed.
    pub async fn check(self, Currency { kind, rates }: Currency) -> Result<bool, JournalError> {
        match self {
            Self::Folder(data_dir) => blocking(move || folder::check(&data_dir, kind, &rates)).await,
            Self::Database(url) => postgres::setup::check(url, kind, &rates).await,
        }
    }
}

/// Makes a journal from a backup of either format, in a data folder that has none. Its payouts are held.
pub async fn restore(
    backup: PathBuf,
    data_dir: PathBuf,
    Currency { kind, rates }: Currency,
) -> Result<BTreeMap<Asset, AssetAudit>, JournalError> {
    blocking(move || {
        folder::create(
            &data_dir,
            Box::new(|take| {
                let mut adjust = |item| match item {
                    Item::LastId(id) => take(Item::LastId(RunId(id.0 + rand::random_range(IDS_SKIPPED)))),
                    Item::Record(ref edit) if edit.table == META && edit.key == Identity::KEY => {
                        Identity::read(edit.value.as_deref().unwrap_or_default(), kind)
                            .and_then(|_| take(item))
                    }
                    item => take(item),
                };
                match is_backup(&backup)? {
                    true => read_backup(std::fs::File::open(&backup)?, &mut adjust)?,
                    false => format1::convert(&*format1::open_backup(&backup)?, kind, &rates, &mut adjust)?,
                }
                take(Item::Record(hold_row()))
            }),
        )
    })
    .await
}

/// Moves a data folder's journal into a database, so that at no moment both can spend.
///
/// The copy is made and audited in one transaction. Before that commits, the folder's journal is marked with the
/// database that it is going to, and from then on it opens only to finish this same move.
pub async fn move_to(
    data_dir: PathBuf,
    url: DatabaseUrl,
    Currency { kind, rates }: Currency,
) -> Result<Moved, JournalError> {
    let refused = |why: &str| Err(JournalError::Refused(why.to_owned()));
    let database = postgres::setup::Setup::begin(url, kind, &rates).await?;
    let (journal, audits) = blocking(move || {
        let journal = Moving::open(&data_dir, kind, &rates)?;
        journal.audit().map(|audits| (journal, audits))
    })
    .await?;

    let (home, marked) = (database.home().await?, journal.record(MOVED)?);
    if marked.as_ref().is_some_and(|marked| marked != home.as_bytes()) {
        return refused("the journal was already moved, to another database");
    }
    if let Some(identity) = database.identity().await? {
        let is_ours = marked.is_some() && journal.record(Identity::KEY)? == Some(identity);
        return if is_ours {
            Ok(Moved { is_new: false, audits })
        } else {
            refused("the database already holds a journal")
        };
    }
    // The mark names the database by an id that is made with its tables, so those are committed first.
    let database = database.commit_and_continue().await?;
    if database.identity().await?.is_some() {
        return refused("the database already holds a journal");
    }
    if database.import(journal.source()?).await? != audits {
        return Err(JournalError::Io(
            "the copy's totals differ from the journal's, so nothing was moved".into(),
        ));
    }
    journal.mark_moved(&home)?;
    database.commit().await.map(|()| Moved { is_new: true, audits })
}
