//! Turns changes into the arguments of `tollmesh_commit`. The rows here match the types in `functions.sql`.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;

use tokio_postgres::Client;
use tokio_postgres::types::{ToSql, Type};
use tollmesh_core::digest::FastMap;
use tollmesh_core::key::UrlKey;
use tollmesh_core::ledger::{Entry, Total};
use tollmesh_core::payment::Asset;
use tollmesh_core::reply::UrlWrite;
use tollmesh_core::run::{Member, Payer, Retention, RunId, State, StoredRun};
use tollmesh_core::time::Timestamp;

use super::composite::{Rows, Value, array_types, time};
use crate::backend::{BalanceKey, Change, Edit, Item, RunChange, RunWrite, UrlWriteRow};
use crate::codec::encode;
use crate::error::JournalError;

const TYPES: [&str; 9] = [
    "tollmesh_run_write",
    "tollmesh_claim",
    "tollmesh_entry_write",
    "tollmesh_total_name",
    "tollmesh_adjustment",
    "tollmesh_guard",
    "tollmesh_key_write",
    "tollmesh_record_write",
    "tollmesh_url_write",
];
const COMMIT: &str = "SELECT tollmesh_commit($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)";
/// How many rows a busy total is spread over.
const SHARDS: u64 = 16;
/// This table never has a row. Deleting a request's key from it tells other coordinators that it has a newer reply.
pub(super) const REPLACED: &str = "journal.replaced";

pub(super) async fn argument_types(client: &Client) -> Result<Vec<Type>, JournalError> {
    array_types(client, &TYPES).await
}

fn lock_of(parts: &[&[u8]]) -> i64 {
    xxhash_rust::xxh3::xxh3_64(&parts.join(&0)) as i64
}

fn payer_name(payer: &Payer) -> String {
    match payer {
        Payer::Wallet(account) => format!("{} {}", account.asset.network, account.address),
        Payer::Balance(id) => format!("balance:{id}"),
        Payer::LimitedKey { balance, key } => format!("balance:{balance}:{key}"),
        Payer::Channel(id) => format!("channel:{id}"),
    }
}

fn state_name(run: &StoredRun) -> &'static str {
    match run.run.state {
        _ if run.retention != Retention::Live => "ended",
        State::Settling => "settling",
        State::Overdue => "overdue",
        State::Paid { .. } => "paid",
        State::Sent => "sent",
        State::Done(_) => "done",
        State::Delivered => "delivered",
        State::Issued { .. } => "issued",
        State::InSession { .. } => "in_session",
    }
}

fn id(id: RunId) -> i64 {
    id.0 as i64
}

/// What one change is checked against, apart from its claims and its records.
#[derive(Default)]
struct Guard {
    change: i32,
    spends_key: Option<i64>,
    /// A total's place in the order in which they were first named, its change, and its floor.
    floors: Vec<(usize, i128, i128)>,
}

#[derive(Default)]
pub(super) struct Builder {
    shard: i32,
    changes: i32,
    locks: BTreeSet<i64>,
    /// By change. An owner's step replaces that owner's earlier step of the same run.
    runs: Vec<(i32, &'static str, RunChange)>,
    run_places: FastMap<RunId, usize>,
    claims: Rows,
    entries: Rows,
    totals: Vec<(Asset, FastMap<Total, usize>)>,
    names: Vec<(String, Asset, i32)>,
    /// By change and total. Those of all the changes that cannot be rejected are summed under the first of them.
    adjustments: BTreeMap<(i32, usize), i128>,
    first_certain: Option<i32>,
    guards: Vec<Guard>,
    keys: Rows,
    records: Rows,
    urls: BTreeMap<UrlKey, (UrlWrite, Option<RunId>)>,
}

/// A batch that is ready to be sent, and to be sent again.
pub(super) struct Batch {
    changes: i32,
    locks: Vec<i64>,
    arguments: [Rows; 9],
    pub urls: Vec<(UrlKey, UrlWrite)>,
}

impl Builder {
    pub fn new(member: Member) -> Self {
        Self { shard: (member % SHARDS) as i32, ..Self::default() }
    }

    pub fn add(&mut self, mut change: Change, now: Timestamp) {
        self.changes += 1;
        let (number, adjustments) = (self.changes, change.stamp(now));
        let counted_under =
            if change.owner().is_some() { *self.first_certain.get_or_insert(number) } else { number };
        let mut guard = Guard { change: number, spends_key: change.spends_key.map(id), floors: Vec::new() };
        if let Some(asset) = change.asset() {
            for adjustment in adjustments {
                let place = self.adjust(counted_under, asset, adjustment.total, adjustment.delta);
                if let Some(floor) = adjustment.floor {
                    self.locks.insert(lock_of(&[self.names[place].0.as_bytes()]));
                    guard.floors.push((place, adjustment.delta, floor));
                }
            }
        }
        if guard.spends_key.is_some() || !guard.floors.is_empty() {
            self.guards.push(guard);
        }
        change.entries.iter().for_each(|entry| self.add_entry(entry, None));
        change.keys.iter().for_each(|key| self.add_key(key));
        for edit in &change.edits {
            self.locks.insert(lock_of(&[edit.table.as_bytes(), &edit.key]));
            self.add_record(edit);
        }
        if let Some((url, mut write)) = change.url_write {
            write.needed_until = self
                .urls
                .get(&url)
                .map_or(write.needed_until, |(earlier, _)| earlier.needed_until.max(write.needed_until));
            self.urls.insert(url, (write, None));
        }
        if let Some(run) = change.run {
            self.add_run(run);
        }
    }

    /// For an import, whose ids are kept. Its reply is stored apart.
    pub fn add_item(&mut self, item: Item) -> Result<(), JournalError> {
        self.changes = 1;
        match item {
            Item::LastId(_) => {}
            Item::Key(key) => self.add_key(&key),
            Item::Run(run, _) => self.runs.push((
                1,
                "import",
                RunChange {
                    run: run.into(),
                    write: RunWrite::Replace,
                    reply: None,
                    displaces: Default::default(),
                },
            )),
            Item::Entry(entry) => self.add_entry(&entry, Some(entry.position.id as i64)),
            Item::Total(asset, name, sum) => {
                _ = self.adjust(1, &asset, name.parse().map_err(JournalError::io)?, sum)
            }
            Item::Record(edit) => self.add_record(&edit),
            Item::UrlWrite(url, row) => _ = self.urls.insert(url, (row.write, Some(row.stale_through))),
        }
        Ok(())
    }

    fn adjust(&mut self, change: i32, asset: &Asset, total: Total, delta: i128) -> usize {
        let index = self.totals.iter().position(|(known, _)| known == asset).unwrap_or_else(|| {
            self.totals.push((asset.clone(), FastMap::default()));
            self.totals.len() - 1
        });
        let place = *self.totals[index].1.entry(total).or_insert_with_key(|total| {
            self.names.push((total.to_string(), asset.clone(), if total.is_busy() { self.shard } else { 0 }));
            self.names.len() - 1
        });
        *self.adjustments.entry((change, place)).or_default() += delta;
        place
    }

    fn add_run(&mut self, change: RunChange) {
        let (run, is_deleted) = (&change.run, change.run.retention == Retention::Deleted);
        let write = match &change.write {
            RunWrite::Insert(claims) => {
                self.locks.extend(run.run.bound_payment().map(|bound| lock_of(&[&bound.payment.id.0.0])));
                for claim in claims {
                    self.locks.insert(lock_of(&[&claim.key.family()]));
                    let seen: Vec<i64> = claim.seen.iter().copied().map(id).collect();
                    self.claims.push(&[
                        &self.changes,
                        &&claim.key.0.0[..],
                        &time(claim.arrived),
                        &seen,
                        &claim.payer.as_ref().map(payer_name),
                    ]);
                }
                return self.runs.push((self.changes, "insert", change));
            }
            RunWrite::Replace => {
                if is_deleted {
                    "forget"
                } else {
                    "replace"
                }
            }
            RunWrite::Update(_) => {
                if is_deleted {
                    "delete"
                } else {
                    "update"
                }
            }
        };
        if let Some(order) = run.run.request().filter(|order| order.safe && !change.displaces.is_empty()) {
            self.add_record(&Edit::delete(REPLACED, order.key.0.0).announced());
        }
        let place = *self.run_places.entry(run.id).or_insert(self.runs.len());
        match self.runs.get_mut(place) {
            Some(earlier) => *earlier = (self.changes, write, change),
            None => self.runs.push((self.changes, write, change)),
        }
    }

    fn add_entry(&mut self, entry: &Entry, given_id: Option<i64>) {
        let (labels, asset) = (&*entry.labels, entry.asset());
        self.entries.push(&[
            &self.changes,
            &time(entry.position.time),
            &given_id,
            &entry.run.map(id),
            &entry.balance().map(id),
            &labels.key.map(id),
            &(entry.count as i32),
            &entry.kind.to_string(),
            &entry.from.to_string(),
            &entry.to.to_string(),
            &asset.network,
            &asset.token,
            &entry.amount.to_string(),
            &entry.usd.to_string(),
            &entry.payer(),
            &Some(&*labels.route).filter(|route| !route.is_empty()),
            &labels.host.as_deref(),
            &entry.node.map(|node| node.to_string()),
            &entry.transaction.as_deref(),
            &entry.ending.map(|ending| ending.to_string()),
            &labels.key_period.map(|day| day as i32),
        ]);
    }

    fn add_key(&mut self, key: &BalanceKey) {
        let buyer = &key.buyer;
        self.keys.push(&[
            &self.changes,
            &id(key.id),
            &&key.digest.0[..],
            &id(key.balance),
            &buyer.address,
            &buyer.asset.network,
            &buyer.asset.token,
            &key.is_closed,
            &encode(key),
        ]);
    }

    fn add_record(&mut self, edit: &Edit) {
        let expires_at = (edit.expires_at < Timestamp::MAX).then(|| time(edit.expires_at));
        let expected = edit.expected.as_ref().and_then(|expected| expected.as_deref());
        self.records.push(&[
            &self.changes,
            &edit.table,
            &edit.key,
            &edit.value.as_deref(),
            &expires_at,
            &edit.is_announced,
            &edit.expected.is_some(),
            &expected,
        ]);
    }

    pub fn finish(self) -> Batch {
        let [mut runs, mut names, mut adjustments, mut guards, mut urls] = Default::default();
        self.runs.iter().for_each(|(change, write, run)| push_run(&mut runs, *change, write, run));

        // Every coordinator updates totals in the order of their names, so that no two deadlock.
        let mut sorted: Vec<_> = self.names.iter().enumerate().collect();
        sorted.sort_by_key(|(_, name)| *name);
        let mut numbers = vec![0; sorted.len()];
        for ((place, (name, asset, shard)), number) in sorted.into_iter().zip(1..) {
            numbers[place] = number;
            Rows::push(&mut names, &[name, &asset.network, &asset.token, shard]);
        }
        for ((change, place), delta) in &self.adjustments {
            Rows::push(&mut adjustments, &[change, &numbers[*place], &delta.to_string()]);
        }
        for Guard { change, spends_key, floors } in &self.guards {
            let totals: Vec<i32> = floors.iter().map(|(place, ..)| numbers[*place]).collect();
            let (deltas, floors): (Vec<_>, Vec<_>) =
                floors.iter().map(|(_, delta, floor)| (delta.to_string(), floor.to_string())).unzip();
            Rows::push(&mut guards, &[change, spends_key, &totals, &deltas, &floors]);
        }
        for (url, &(write, stale_through)) in &self.urls {
            let expires_at = UrlWriteRow { write, stale_through: RunId(0) }.expires_at();
            Rows::push(&mut urls, &[&&url.0[..], &stale_through.map(id), &time(expires_at), &encode(&write)]);
        }
        Batch {
            changes: self.changes,
            locks: self.locks.into_iter().collect(),
            arguments: [
                runs,
                self.claims,
                self.entries,
                names,
                adjustments,
                guards,
                self.keys,
                self.records,
                urls,
            ],
            urls: self.urls.into_iter().map(|(url, (write, _))| (url, write)).collect(),
        }
    }
}

fn push_run(rows: &mut Rows, change: i32, write: &str, RunChange { run: stored, displaces, .. }: &RunChange) {
    let (run, key) = (&stored.run, stored.key());
    let family = key.filter(|_| stored.is_extendable()).map(|key| key.family());
    rows.push(&[
        &change,
        &write,
        &(write != "insert").then(|| id(stored.id)),
        &(stored.version as i32),
        &stored.owner.map(|owner| owner as i64),
        &stored.is_unfinished(),
        &stored.next_event().map(|(due, _)| time(due)),
        &time(stored.keyed_until()),
        &state_name(stored),
        &payer_name(&run.payer()),
        &&*stored.labels.route,
        &run.amount.to_string(),
        &key.as_ref().map(|key| &key.0.0[..]),
        &run.bound_payment().map(|bound| &bound.payment.id.0.0[..]),
        &run.purchase().map(|purchase| &purchase.secret_digest.0[..]),
        &family.as_ref().map(|family| &family[..]),
        &encode(&**stored),
        &displaces.iter().copied().map(id).collect::<Vec<_>>(),
    ]);
}

impl Batch {
    /// `sender` is the member and the batch's number among its own. Returns what `tollmesh_commit` does.
    pub async fn send(
        &self,
        client: &Client,
        types: &[Type],
        sender: Option<(Member, i64)>,
    ) -> Result<Option<Vec<i64>>, tokio_postgres::Error> {
        let (member, number) = sender.map(|(member, number)| (member as i64, number)).unzip();
        let head = [member.typed(), number.typed(), self.changes.typed(), self.locks.typed()];
        let rows =
            self.arguments.iter().zip(types).map(|(rows, kind)| (rows as &(dyn ToSql + Sync), kind.clone()));
        client.query_typed(COMMIT, &head.into_iter().chain(rows).collect::<Vec<_>>()).await?[0].try_get(0)
    }
}

/// The database checks all the changes of a batch against the store as it was before the batch. So a change whose
/// conditions name something that an earlier one writes has to wait for the next batch.
#[derive(Default)]
pub(super) struct Dependencies(FastMap<u64, ()>);

fn name_of(thing: impl Hash) -> u64 {
    use std::hash::BuildHasher;
    foldhash::fast::FixedState::default().hash_one(thing)
}

impl Dependencies {
    /// Whether the change may join the batch. If so, it notes what the change writes.
    pub fn admit(&mut self, change: &Change) -> bool {
        let (mut reads, mut writes) = (Vec::new(), Vec::new());
        if let Some(RunChange { run, write, .. }) = &change.run {
            let payment = run.run.bound_payment().map(|bound| name_of(bound.payment.id));
            match write {
                RunWrite::Insert(claims) => {
                    reads.extend(claims.iter().map(|claim| name_of(claim.key)).chain(payment))
                }
                RunWrite::Replace => reads.push(name_of(("run", run.id))),
                RunWrite::Update(_) => {}
            }
            writes
                .extend(run.key().map(name_of).into_iter().chain(payment).chain([name_of(("run", run.id))]));
        }
        reads.extend(
            change
                .edits
                .iter()
                .filter(|edit| edit.expected.is_some())
                .map(|edit| name_of((&edit.table, &edit.key))),
        );
        writes.extend(change.edits.iter().map(|edit| name_of((&edit.table, &edit.key))));
        reads.extend(
            change
                .spends_key
                .into_iter()
                .chain(change.keys.iter().map(|key| key.id))
                .map(|id| name_of(("key", id))),
        );
        writes.extend(change.keys.iter().map(|key| name_of(("key", key.id))));
        let is_free = reads.iter().all(|name| !self.0.contains_key(name));
        if is_free {
            self.0.extend(writes.into_iter().map(|name| (name, ())));
        }
        is_free
    }
}
