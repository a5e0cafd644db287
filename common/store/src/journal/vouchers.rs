//! The highest voucher of each channel.
//!
//! Calls on one channel begin in parallel, and on several coordinators, so they cannot share a row without undoing
//! each other's writes. Each process has a row of its own instead, which it only ever raises.

use parking_lot::Mutex;
use tollmesh_core::channel::SignedVoucher;
use tollmesh_core::digest::FastMap;
use tollmesh_core::run::RunId;

use crate::backend::{Change, Commit, Edit, Store};
use crate::codec::{decode, encode};
use crate::error::JournalError;

/// By channel and writer, a [`SignedVoucher`].
const VOUCHERS: &str = "channels.vouchers";
const REMEMBERED_MAX: usize = 50_000;

#[derive(Default)]
pub(super) struct VoucherWriter(Mutex<Written>);

struct Written {
    writer: [u8; 8],
    highest: FastMap<RunId, SignedVoucher>,
}

impl Default for Written {
    fn default() -> Self {
        Self { writer: rand::random(), highest: FastMap::default() }
    }
}

impl VoucherWriter {
    /// Submits a change together with this voucher, or a higher one.
    pub fn submit(
        &self,
        store: &dyn Store,
        mut change: Change,
        channel: RunId,
        voucher: &SignedVoucher,
    ) -> Commit {
        let mut written = self.0.lock();
        if written.highest.len() >= REMEMBERED_MAX {
            *written = Written::default();
        }
        let key = [channel.0.to_be_bytes(), written.writer].concat();
        let highest = written.highest.entry(channel).or_insert_with(|| voucher.clone());
        if voucher.amount > highest.amount {
            *highest = voucher.clone();
        }
        change.edits.push(Edit::put(VOUCHERS, key, encode(highest)));
        // Under the lock, so that the row's writes reach the store in rising order.
        store.submit(change)
    }
}

/// Also drops the rows of lower ones.
pub(super) async fn highest(
    store: &dyn Store,
    channel: RunId,
) -> Result<Option<SignedVoucher>, JournalError> {
    let mut rows = Vec::new();
    for (key, row) in store.records(VOUCHERS, &channel.0.to_be_bytes()).await? {
        rows.push((decode::<SignedVoucher>("a voucher", &row)?, key, row));
    }
    rows.sort_by_key(|(voucher, ..)| voucher.amount);
    let highest = rows.pop().map(|(voucher, ..)| voucher);
    for (_, key, row) in rows {
        store.submit_unawaited(Change::of_edits(vec![Edit::delete(VOUCHERS, key).only_if(Some(row))]));
    }
    Ok(highest)
}
