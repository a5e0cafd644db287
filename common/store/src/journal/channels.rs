//! The record of each payment channel, and the entries that keep its accounts in line with its chain.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tollmesh_core::channel::{Channel, ChannelTerms, Movement, SignedVoucher, Usage};
use tollmesh_core::digest::Digest;
use tollmesh_core::ledger::{Entry, EntryKind, Labels, LedgerAccount, Position, Sums, Total};
use tollmesh_core::money::Amount;
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::{Account, Asset};
use tollmesh_core::run::RunId;
use tollmesh_core::time::Timestamp;

use super::context::Context;
use super::ledger::Ledger;
use super::unfinal::{exposure_row_of, room_of_wallet};
use super::vouchers;
use crate::backend::{Change, Edit};
use crate::codec::{decode, encode};
use crate::error::JournalError;

/// By id, the channels that are watched, and those that are not.
const OPEN: &str = "channels.open";
const DORMANT: &str = "channels.dormant";
/// By network, a [`ChannelWatch`].
const WATCHES: &str = "channels.watches";

/// What the last look at all of a network's open channels found.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ChannelWatch {
    pub at: Timestamp,
    pub open: usize,
    pub uncovered_fees: Amount,
}

#[derive(Clone)]
pub struct Channels(pub(super) Arc<Context>);

fn table_of(channel: &Channel) -> &'static str {
    if channel.is_dormant { DORMANT } else { OPEN }
}

fn usage_of(used: i128, committed: i128) -> Usage {
    let used = Amount::at_least_zero(used);
    Usage { used, committed: Amount::at_least_zero(-committed).max(used) }
}

fn usage_in(sums: &Sums, channel: &Channel) -> Usage {
    let sum = |total| sums.get(&channel.terms.payer.asset, &total);
    usage_of(sum(Total::ChannelUsed(channel.number)), sum(Total::ChannelCommitted(channel.number)))
}

impl Channels {
    pub async fn get(&self, id: Digest) -> Result<Option<Channel>, JournalError> {
        for table in [OPEN, DORMANT] {
            if let Some(row) = self.0.store.record(table, &id.0).await? {
                return decode("a channel", &row).map(Some);
            }
        }
        Ok(None)
    }

    /// A channel that is not stored yet.
    pub async fn draft(&self, terms: ChannelTerms) -> Result<Channel, JournalError> {
        Ok(Channel::new(self.0.store.next_id().await?, terms, self.0.store.now()))
    }

    /// The channels that are watched. Their usage is read after them.
    pub async fn open(&self) -> Result<Vec<(Channel, Usage)>, JournalError> {
        self.list(OPEN).await
    }

    pub async fn dormant(&self) -> Result<Vec<(Channel, Usage)>, JournalError> {
        self.list(DORMANT).await
    }

    async fn list(&self, table: &str) -> Result<Vec<(Channel, Usage)>, JournalError> {
        let rows = self.0.store.records(table, &[]).await?;
        if rows.is_empty() {
            return Ok(Vec::new());
        }
        let sums = self.0.store.totals(Total::CHANNELS_PREFIX).await?;
        let channels = rows.iter().map(|(_, row)| decode::<Channel>("a channel", row));
        let with_usage = |channel: Channel| {
            let usage = usage_in(&sums, &channel);
            (channel, usage)
        };
        channels.map(|channel| channel.map(with_usage)).collect()
    }

    pub async fn usage(&self, channel: &Channel) -> Result<Usage, JournalError> {
        let (store, asset) = (&self.0.store, &channel.terms.payer.asset);
        let used = store.total(asset, &Total::ChannelUsed(channel.number)).await?;
        Ok(usage_of(used, store.total(asset, &Total::ChannelCommitted(channel.number)).await?))
    }

    /// It covers all that was committed before the call.
    pub async fn highest_voucher(&self, channel: &Channel) -> Result<Option<SignedVoucher>, JournalError> {
        vouchers::highest(&*self.0.store, channel.number).await
    }

    pub async fn watch(&self, asset: &Asset) -> Result<ChannelWatch, JournalError> {
        let row = self.0.store.record(WATCHES, asset.network.as_bytes()).await?;
        row.map_or(Ok(ChannelWatch::default()), |row| decode("a watch of channels", &row))
    }

    pub async fn set_watch(&self, asset: &Asset, watch: ChannelWatch) -> Result<(), JournalError> {
        self.0.store.submit(Change::of_edits(vec![Edit::put(WATCHES, &asset.network, encode(&watch))])).await
    }

    /// Applies a change that moves no money, to the channel as it is now. Returns the result.
    pub async fn amend(
        &self,
        id: Digest,
        change: impl Fn(&mut Channel),
    ) -> Result<Option<Channel>, JournalError> {
        while let Some(old) = self.get(id).await? {
            let mut next = old.clone();
            change(&mut next);
            let edits = replacing(Some(&old), &next);
            if next == old || self.0.store.submit(Change::of_edits(edits)).was_applied().await? {
                return Ok(Some(next));
            }
        }
        Ok(None)
    }

    /// Stores `next` in the place of `old`, with `moves` and the entries that its own changes call for. `usage` was
    /// read at `read_at` or later. `None` if the channel has changed meanwhile, or was spent from.
    pub async fn reconcile(
        &self,
        old: Option<&Channel>,
        mut next: Channel,
        (usage, read_at): (Usage, Timestamp),
        mut moves: Vec<Movement>,
    ) -> Result<Option<Channel>, JournalError> {
        let (store, asset) = (&*self.0.store, next.terms.payer.asset.clone());
        let signer = Account { address: next.terms.signer.clone(), asset };
        let (room, mark) = match next.unfinal() > next.allowance {
            true => room_of_wallet(store, &signer, self.0.allowance(&signer.asset))
                .await
                .map(|(room, mark)| (room, Some(mark)))?,
            false => (Amount::ZERO, None),
        };
        let (allowance, written_off, since) = (next.allowance, next.written_off, next.claimed_through);
        moves.extend(next.rebalance(usage, room, read_at));
        moves.retain(|(.., amount)| *amount != Amount::ZERO);
        if old == Some(&next) && moves.is_empty() {
            return Ok(Some(next));
        }

        let mut change = Change::of_edits(replacing(old, &next));
        if next.allowance != allowance {
            change.edits.extend(mark.into_iter().chain([exposure_row_of(
                &signer,
                next.number,
                next.allowance,
            )]));
        }
        change.entries = moves.into_iter().map(|movement| self.entry(&next, movement)).collect();
        if next.written_off > written_off {
            let lost = next.written_off.saturating_minus(written_off);
            change.entries.extend(self.reverse_earnings(&next, since, lost).await?);
        }
        Ok(store.submit(change).was_applied().await?.then_some(next))
    }

    fn entry(&self, channel: &Channel, (kind, accounts, amount): Movement) -> Entry {
        let labels =
            Labels { key: Some(channel.number), ..Labels::of_payer(Arc::new(channel.terms.payer.clone())) };
        let transaction =
            Some(&*channel.claim.transaction).filter(|name| kind == EntryKind::Claim && !name.is_empty());
        Entry { transaction: transaction.map(Into::into), ..self.0.entry(kind, accounts, amount, labels) }
    }

    /// Takes back what nodes earned from money that never arrived. None of that was paid out.
    async fn reverse_earnings(
        &self,
        channel: &Channel,
        since: Timestamp,
        mut lost: Amount,
    ) -> Result<Vec<Entry>, JournalError> {
        let mut entries = Vec::new();
        for ((node, asset), earned) in earnings_since(&self.0, [(channel.number, since)].into()).await? {
            let amount = earned.min(lost).min(self.0.amount(&asset, LedgerAccount::Node(node)).await?);
            lost = lost.saturating_minus(amount);
            let accounts = (LedgerAccount::Node(node), LedgerAccount::Revenue);
            let entry =
                Entry { node: Some(node), ..self.entry(channel, (EntryKind::Reversal, accounts, amount)) };
            entries.extend((amount != Amount::ZERO).then_some(entry));
        }
        Ok(entries)
    }
}

/// The edits that store `next`, unless the channel is no longer `old`.
fn replacing(old: Option<&Channel>, next: &Channel) -> Vec<Edit> {
    let edit = |table| {
        let edit = match table == table_of(next) {
            true => Edit::put(table, next.terms.id.0, encode(next)),
            false => Edit::delete(table, next.terms.id.0),
        };
        edit.only_if(old.filter(|old| table_of(old) == table).map(|old| encode(old).into()))
    };
    [OPEN, DORMANT].map(edit).into()
}

type Earned = BTreeMap<(NodeId, Asset), Amount>;

/// What each node has earned from vouchers that no final claim covers.
pub(super) async fn unclaimed_earnings(context: &Arc<Context>) -> Result<Earned, JournalError> {
    let open = Channels(context.clone()).open().await?;
    let unclaimed =
        open.iter().filter(|(channel, usage)| usage.used > channel.final_claimed().plus(channel.written_off));
    earnings_since(context, unclaimed.map(|(channel, _)| (channel.number, channel.claimed_through)).collect())
        .await
}

/// What each node has earned from these channels, each from a time of its own on.
async fn earnings_since(
    context: &Arc<Context>,
    channels: BTreeMap<RunId, Timestamp>,
) -> Result<Earned, JournalError> {
    let mut earned = Earned::new();
    let Some(&oldest) = channels.values().min() else { return Ok(earned) };
    let add = |entry: &Entry| {
        let since = entry.labels.key.and_then(|key| channels.get(&key));
        if let (EntryKind::Earning, Some(node)) = (entry.kind, entry.node)
            && since.is_some_and(|since| *since <= entry.position.time)
        {
            let sum = earned.entry((node, entry.asset().clone())).or_default();
            *sum = sum.plus(entry.amount);
        }
    };
    Ledger(context.clone()).scan(Position::start_of(oldest)..Position::END, add).await?;
    Ok(earned)
}
