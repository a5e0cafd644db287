//! One atomic change to a store: what it writes, and the conditions under which it applies.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use tollmesh_core::key::{RequestKey, UrlKey};
use tollmesh_core::ledger::{Entry, Total};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::Asset;
use tollmesh_core::reply::UrlWrite;
use tollmesh_core::run::{Member, Payer, RunId, StoredRun};
use tollmesh_core::shares::LimitReached;
use tollmesh_core::time::Timestamp;

use super::key::BalanceKey;

/// All of it is stored, or none.
#[derive(Default)]
pub struct Change {
    pub run: Option<RunChange>,
    /// They are all in one asset. The change is rejected if they overdraw an account that is owed to somebody.
    pub entries: Vec<Entry>,
    pub edits: Vec<Edit>,
    /// Keys to add or replace.
    pub keys: Vec<BalanceKey>,
    /// The change is rejected unless this balance key is open.
    pub spends_key: Option<RunId>,
    pub url_write: Option<(UrlKey, UrlWrite)>,
    /// What must be left in an owed account that the entries take from.
    pub reserved: Amount,
    /// Other totals that the entries lower, each with how far below zero it may go.
    pub overdrafts: Vec<(Total, Amount)>,
    /// If a database is away, the change waits for it instead of failing.
    pub outlasts_outage: bool,
}

pub struct RunChange {
    /// The run as it is to be stored.
    pub run: Arc<StoredRun>,
    pub write: RunWrite,
    /// Its encoded reply, which is kept until `StoredRun::reply_expires_at`.
    pub reply: Option<Bytes>,
    /// Earlier runs under its key, whose replies no longer serve anyone.
    pub displaces: SmallVec<[RunId; 2]>,
}

#[expect(clippy::large_enum_variant, reason = "a box would cost each new run an allocation")]
pub enum RunWrite {
    /// A new run, to which the store gives its id. It is rejected if its payment is used, or its claim is taken.
    Insert(SmallVec<[Claim; 2]>),
    /// It is rejected unless the stored run has no owner, and is one version older.
    Replace,
    /// A step by the member that owns the run. Nothing rejects it for as long as that membership lasts. While the
    /// store is down it waits, so that work which was done is never forgotten.
    Update(Member),
}

/// Says that a key has no runs but those that the caller has already seen and cannot use.
pub struct Claim {
    pub key: RequestKey,
    /// Runs that had left the key by this time do not count.
    pub arrived: Timestamp,
    pub seen: SmallVec<[RunId; 2]>,
    /// If set, only this payer's runs count.
    pub payer: Option<Payer>,
}

impl Claim {
    pub fn is_taken_by(&self, run: &StoredRun) -> bool {
        self.arrived < run.keyed_until()
            && !self.seen.contains(&run.id)
            && self.payer.as_ref().is_none_or(|payer| *payer == run.run.payer())
    }
}

/// Why a change was not applied. The first of these that holds is the one that is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// A run or a record is not as the change expected.
    Conflict,
    PaymentUsed,
    KeyClosed,
    Overdrawn,
    Full(LimitReached),
}

/// How a change moves one total.
pub struct Adjustment {
    pub total: Total,
    pub delta: i128,
    /// The change is rejected if the total would end up below this.
    pub floor: Option<i128>,
}

impl Change {
    pub fn of_run(run: Arc<StoredRun>, write: RunWrite, entries: Vec<Entry>) -> Self {
        Self {
            run: Some(RunChange { run, write, reply: None, displaces: SmallVec::new() }),
            entries,
            ..Self::default()
        }
    }

    pub fn of_edits(edits: Vec<Edit>) -> Self {
        Self { edits, ..Self::default() }
    }

    /// The member whose step this is, if it is one that cannot be rejected.
    pub fn owner(&self) -> Option<Member> {
        match self.run.as_ref()?.write {
            RunWrite::Update(member) => Some(member),
            RunWrite::Insert(_) | RunWrite::Replace => None,
        }
    }

    pub fn asset(&self) -> Option<&Asset> {
        self.entries.first().map(Entry::asset)
    }

    /// Gives its entries their time, and returns what they do to the totals of their asset.
    pub fn stamp(&mut self, now: Timestamp) -> SmallVec<[Adjustment; 8]> {
        let mut adjustments: SmallVec<[Adjustment; 8]> = SmallVec::new();
        for entry in &mut self.entries {
            entry.position.time = now;
            entry.add_to_totals(|total, delta| {
                match adjustments.iter_mut().find(|earlier| earlier.total == total) {
                    Some(earlier) => earlier.delta = earlier.delta.saturating_add(delta),
                    None => adjustments.push(Adjustment { total, delta, floor: None }),
                }
            });
        }
        adjustments.retain(|adjustment| {
            if adjustment.delta < 0
                && matches!(&adjustment.total, Total::Account(account) if account.is_owed())
            {
                adjustment.floor = Some(self.reserved.signed());
            }
            if let Some((_, most)) = self.overdrafts.iter().find(|(total, _)| *total == adjustment.total) {
                adjustment.floor = Some(-most.signed());
            }
            adjustment.delta != 0
        });
        adjustments
    }
}

/// A change to one row of a table of records.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Edit {
    pub(crate) table: String,
    pub(crate) key: Vec<u8>,
    pub(crate) value: Option<Bytes>,
    pub(crate) expires_at: Timestamp,
    pub(crate) is_announced: bool,
    pub(crate) expected: Option<Option<Bytes>>,
}

impl Edit {
    pub fn put(table: &str, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Self {
        Self { value: Some(value.into()), ..Self::delete(table, key) }
    }

    pub fn delete(table: &str, key: impl AsRef<[u8]>) -> Self {
        Self {
            table: table.to_owned(),
            key: key.as_ref().to_vec(),
            value: None,
            expires_at: Timestamp::MAX,
            is_announced: false,
            expected: None,
        }
    }

    /// The store may drop the row at any time after this. It drops none in the first minutes after a start, so
    /// that work which a crash interrupted finds its rows, however long the daemon was down.
    #[must_use]
    pub fn expiring(self, expires_at: Timestamp) -> Self {
        Self { expires_at: expires_at.min(Timestamp::MAX), ..self }
    }

    /// Other coordinators learn of it, as [`super::News::Record`].
    #[must_use]
    pub fn announced(self) -> Self {
        Self { is_announced: true, ..self }
    }

    /// The whole change is rejected unless the row has this value. `None` means that there is no row.
    #[must_use]
    pub fn only_if(self, expected: Option<Bytes>) -> Self {
        Self { expected: Some(expected), ..self }
    }
}
