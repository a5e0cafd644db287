//! Replays the log, which gives the live runs and all money.

use std::collections::BTreeMap;

use serde::Deserialize;
use tollmesh_core::digest::Digest;
use tollmesh_core::money::Amount;
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::{Account, Asset};
use tollmesh_core::run::{Run, RunId};

use super::tables::{LOG, Tables};
use crate::backend::payout::{Earnings, Payout};
use crate::error::JournalError;

#[derive(Clone, Copy, Default, Deserialize)]
pub(super) struct Totals {
    pub received: Amount,
    /// It leaves out the runs that are answered but still live.
    pub served: Amount,
    pub returned: Amount,
}

#[derive(Deserialize)]
pub(super) struct Balance {
    pub buyer: Account,
    pub left: Amount,
    /// A closed balance has none.
    pub key: Option<Digest>,
}

/// `None` says that the thing is gone.
#[derive(Deserialize)]
enum Row {
    Head {
        last_id: RunId,
        totals: BTreeMap<Asset, Totals>,
    },
    /// With the size of its reply.
    Run(RunId, Option<(Run, u32)>),
    Credit(Account, Option<Amount>),
    Balance(RunId, Option<Balance>),
    Earnings(NodeId, Option<Vec<Earnings>>),
    Payout(RunId, Option<Payout>),
    /// The coordinator that was working on the run in the row before. It has stopped by now.
    Held(u64),
}

#[derive(Default)]
pub(super) struct Books {
    pub last_id: RunId,
    pub totals: BTreeMap<Asset, Totals>,
    pub runs: BTreeMap<RunId, (Run, u32)>,
    pub credits: BTreeMap<Account, Amount>,
    pub balances: BTreeMap<RunId, Balance>,
    pub earnings: BTreeMap<NodeId, Vec<Earnings>>,
    pub payouts: BTreeMap<RunId, Payout>,
}

fn put<K: Ord, V>(map: &mut BTreeMap<K, V>, key: K, value: Option<V>) {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
}

pub(super) fn replay(tables: &dyn Tables) -> Result<Books, JournalError> {
    let (mut books, mut next) = (Books::default(), None);
    tables.walk(LOG, &mut |key, batch| {
        let number = key.try_into().map(u64::from_be_bytes).unwrap_or(u64::MAX);
        if let Some(missing) = next.replace(number.wrapping_add(1)).filter(|next| *next != number) {
            return Err(JournalError::Damaged(format!("batch {missing} is missing")));
        }
        let mut rest = &batch[..];
        while !rest.is_empty() {
            let row;
            (row, rest) = postcard::take_from_bytes(rest)
                .map_err(|error| JournalError::Damaged(format!("batch {number} cannot be read: {error}")))?;
            match row {
                Row::Head { last_id, totals } => (books.last_id, books.totals) = (last_id, totals),
                Row::Run(id, run) => put(&mut books.runs, id, run),
                Row::Credit(account, credit) => put(&mut books.credits, account, credit),
                Row::Balance(id, balance) => put(&mut books.balances, id, balance),
                Row::Earnings(node, earnings) => put(&mut books.earnings, node, earnings),
                Row::Payout(id, payout) => put(&mut books.payouts, id, payout),
                Row::Held(_member) => {}
            }
        }
        Ok(())
    })?;
    Ok(books)
}
