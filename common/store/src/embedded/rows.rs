//! The keys and values of an embedded store. All of this is the stored format.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tollmesh_core::key::RequestKey;
use tollmesh_core::ledger::{Labels, Total};
use tollmesh_core::payment::{Account, Asset, PaymentId};
use tollmesh_core::run::{FundingSource, RunId, StoredRun};
use tollmesh_core::time::Timestamp;

use crate::codec::{decode, encode_after};
use crate::error::JournalError;

/// A key's first byte. Its upper four bits pick the engine's keyspace.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(super) enum Table {
    /// The engine's own count of its batches.
    BatchCount = 0x00,
    Head = 0x01,
    /// Unfinished runs, by a number that is used again once its run has finished. Deleting them instead would
    /// leave a tombstone for each request, which every start would have to step over.
    Slots = 0x02,
    Totals = 0x03,
    Keys = 0x04,
    KeysByDigest = 0x05,
    /// Only the open keys.
    KeysByBuyer = 0x06,
    UrlWrites = 0x07,
    /// The payer of each large reply, by the same key as in `Replies`.
    LargeReplies = 0x08,
    /// By request key, the finished runs that still serve it. Like a record's, the value begins with its expiry.
    Requests = 0x10,
    Records = 0x11,
    /// By id, the finished runs that payments paid for.
    PaidRuns = 0x20,
    /// By payment, the id of its run.
    Payments = 0x21,
    PagesByBalance = 0x22,
    PagesByRun = 0x23,
    PagesByPayer = 0x24,
    /// The ledger's entries, by the position of the last one in each page.
    Pages = 0x30,
    /// By expiry, run and size.
    Replies = 0x40,
}

impl Table {
    pub fn key(self, parts: &[&[u8]]) -> Vec<u8> {
        let mut key = Vec::with_capacity(1 + parts.iter().map(|part| part.len()).sum::<usize>());
        key.push(self as u8);
        parts.iter().for_each(|part| key.extend_from_slice(part));
        key
    }

    pub fn by_id(self, id: RunId) -> Vec<u8> {
        self.key(&[&id.0.to_be_bytes()])
    }

    /// The keys that begin with these parts.
    pub fn range(self, parts: &[&[u8]]) -> Range<Vec<u8>> {
        let start = self.key(parts);
        let mut end = start.clone();
        while end.pop_if(|byte| *byte == u8::MAX).is_some() {}
        *end.last_mut().expect("no table is 0xff") += 1;
        start..end
    }
}

/// A table's number and 152 bits of a digest. fjall keeps a key of this length inside its index, where a longer one
/// would cost an allocation, and a miss of the processor's cache at each comparison.
pub(super) type DigestKey = [u8; 20];

/// The family comes first. A request's shared key and its payer's own are then neighbours, and looking up the
/// second follows a path that the first has just brought into the processor's cache.
pub(super) fn request_key(key: &RequestKey) -> DigestKey {
    let mut row = [Table::Requests as u8; 20];
    row[1..8].copy_from_slice(&key.family()[..7]);
    row[8..].copy_from_slice(&key.0.0[..12]);
    row
}

pub(super) fn payment_key(payment: PaymentId) -> DigestKey {
    let mut row = [Table::Payments as u8; 20];
    row[1..].copy_from_slice(&payment.0.0[..19]);
    row
}

pub(super) fn damaged(what: &str) -> JournalError {
    JournalError::Damaged(format!("{what} cannot be read"))
}

/// The big-endian number at this offset of a key or a value.
pub(super) fn number_at(bytes: &[u8], offset: usize) -> Result<u64, JournalError> {
    let number = bytes.get(offset..).and_then(|rest| rest.first_chunk()).ok_or_else(|| damaged("a key"))?;
    Ok(u64::from_be_bytes(*number))
}

/// It is written with every batch.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Head {
    pub last_id: RunId,
    pub last_entry: u64,
    pub time: Timestamp,
    pub reply_bytes: u64,
    /// No reply in the store expires before this.
    pub replies_from: Timestamp,
    pub url_writes_floor: RunId,
}

pub(super) fn total_key(asset: &Asset, total: &Total) -> Vec<u8> {
    Table::Totals.key(&[format!("{total}\0{}\0{}", asset.network, asset.token).as_bytes()])
}

pub(super) fn total_of_key(key: &[u8]) -> Result<(Asset, Total), JournalError> {
    let parse = || {
        let [name, network, token] = str::from_utf8(&key[1..]).ok()?.split('\0').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        Some((Asset { network: network.to_owned(), token: token.to_owned() }, name.parse().ok()?))
    };
    parse().ok_or_else(|| damaged("a total's name"))
}

pub(super) fn record_key(table: &str, key: &[u8]) -> Vec<u8> {
    Table::Records.key(&[table.as_bytes(), &[0], key])
}

pub(super) fn record_row(expires_at: Timestamp, value: &[u8]) -> Bytes {
    [&expires_at.millis().to_be_bytes(), value].concat().into()
}

pub(super) fn record_value(row: Bytes) -> Bytes {
    row.slice(row.len().min(8)..)
}

pub(super) fn reply_key(run: &StoredRun) -> Vec<u8> {
    Table::Replies.key(
        &[run.reply_expires_at().millis(), run.id.0, run.reply_bytes.into()]
            .map(u64::to_be_bytes)
            .each_ref()
            .map(|part| &part[..]),
    )
}

pub(super) fn reply_run(reply_key: &[u8]) -> Result<u64, JournalError> {
    number_at(reply_key, 9)
}

pub(super) fn reply_size(reply_key: &[u8]) -> Result<u64, JournalError> {
    number_at(reply_key, 17)
}

/// A run's labels without its payer, which is in the run's payment or its balance already.
#[derive(Serialize, Deserialize)]
pub(super) struct ShortLabels<'a> {
    key: Option<RunId>,
    key_period: Option<u32>,
    route: Cow<'a, str>,
    host: Option<Cow<'a, str>>,
}

pub(super) type RunRow<'a> = StoredRun<ShortLabels<'a>>;

pub(super) fn run_row(run: &StoredRun) -> RunRow<'_> {
    let Labels { key, key_period, route, host, .. } = &*run.labels;
    run.clone().with_labels(ShortLabels {
        key: *key,
        key_period: *key_period,
        route: Cow::Borrowed(route),
        host: host.as_deref().map(Cow::Borrowed),
    })
}

/// `buyer_of` finds the buyer of a balance.
pub(super) fn run_of_row(
    mut row: RunRow<'_>,
    buyer_of: impl FnOnce(RunId) -> Result<Arc<Account>, JournalError>,
) -> Result<Arc<StoredRun>, JournalError> {
    let payer = match &row.run.funds {
        FundingSource::Payment(bound) => Arc::new(bound.payment.payer.clone()),
        FundingSource::Balance(balance) | FundingSource::LimitedKey { balance, .. } => buyer_of(*balance)?,
        FundingSource::Channel(channel) => Arc::new(channel.payer.clone()),
    };
    let ShortLabels { key, key_period, route, host } = &mut row.labels;
    let labels = Labels {
        payer,
        key: *key,
        key_period: *key_period,
        route: std::mem::take(route).into_owned().into(),
        host: host.take().map(Into::into),
    };
    Ok(Arc::new(row.with_labels(Arc::new(labels))))
}

/// `None` if there is no run to keep.
pub(super) fn request_row(runs: &[Arc<StoredRun>]) -> Option<Bytes> {
    let expires_at = runs.iter().map(|run| run.keyed_until()).max()?;
    let mut row = Vec::with_capacity(160 * runs.len());
    row.extend(expires_at.millis().to_be_bytes());
    Some(runs.iter().fold(encode_after(row, &runs.len()), |row, run| encode_after(row, &run_row(run))).into())
}

pub(super) fn runs_of_request_row(row: &[u8]) -> Result<Vec<RunRow<'static>>, JournalError> {
    decode("a request's runs", row.get(8..).unwrap_or_default())
}
