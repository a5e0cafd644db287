//! Paying nodes their earnings, and payers their credits.
//!
//! A payout is set aside in the journal, under a reference, before anything is sent. The payment service sends
//! a reference at most once, so whatever a crash interrupts is simply asked for again. While a restored
//! journal holds its payouts, none is begun or sent.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::{Account, Asset, Settlement};
use tollmesh_core::run::RunId;
use tollmesh_core::time::Timestamp;
use tollmesh_store::journal::{Creditor, Payout};
use tollmesh_store::{Edit, JournalError};

use crate::state::Coordinator;

/// Holds when the last batch began, so that restarts do not put off the next.
const TABLE: &str = "nodes.payouts";
const LAST_BATCH: &[u8] = b"last batch";
const CREDIT_MINIMUM: Usd = Usd::micros(100_000);
const AT_ONCE: usize = 8;
const TICK: Duration = Duration::from_secs(1);
/// A payout with no known outcome is asked after at once, and then at twice the pause, up to this.
const ASK_MAX: Duration = Duration::from_secs(30);

pub(crate) const HELD: &str = "payouts are held, because this journal was restored and may owe what has been \
                               paid since; `payouts resume` shows them, and ends the hold";

pub type Attempts = Vec<(Payout, Settlement)>;

impl Coordinator {
    /// Runs until the journal closes or fails for good.
    pub(crate) async fn keep_paying(self: Arc<Self>) {
        while self.keep_paying_this_term().await.is_err() && self.journal.may_recover().await {}
    }

    async fn keep_paying_this_term(&self) -> Result<(), JournalError> {
        let (journal, records, mut pause) = (&self.journal, &self.registry.records, TICK);
        let mut helped = Instant::now();
        loop {
            if journal.payouts.are_held().await? {
                tokio::time::sleep(TICK).await;
                continue;
            }
            let stored = records.read(TABLE, LAST_BATCH).await?.and_then(|bytes| bytes[..].try_into().ok());
            if !journal.cluster.is_eldest() {
                // An EVM payout can be sent only by the key that began it, which may be this one's.
                if helped.elapsed() >= ASK_MAX {
                    helped = Instant::now();
                    self.send_payouts(None).await?;
                }
                tokio::time::sleep(TICK).await;
                continue;
            }
            let (last, now) =
                (stored.map(|bytes| Timestamp::from_millis(u64::from_be_bytes(bytes))), Timestamp::now());
            let is_due = last
                .is_none_or(|last| last > now || now.since(last) >= self.registry.settings.payouts.interval);
            if is_due {
                self.begin_batch(self.registry.settings.payouts.minimum).await?;
                records
                    .write(vec![Edit::put(TABLE, LAST_BATCH, now.millis().to_be_bytes().to_vec())])
                    .await?;
            }
            let attempts = self.send_payouts(None).await?;
            let is_waiting =
                attempts.iter().any(|(_, outcome)| matches!(outcome, Settlement::Unknown { .. }));
            pause = if is_waiting { (pause * 2).min(ASK_MAX) } else { TICK };
            tokio::time::sleep(pause).await;
        }
    }

    pub(crate) fn reward_address(&self, id: NodeId, asset: &Asset) -> Option<String> {
        let rewards = self.registry.membership.read().record(id)?.form.rewards.clone();
        match asset.network.split(':').next()? {
            "eip155" => Some(rewards.evm),
            "solana" => Some(rewards.solana),
            _ => rewards.icp,
        }
    }

    /// Sets aside what is owed: to a node if it is at least `minimum`, or if it has left.
    async fn begin_batch(&self, minimum: Usd) -> Result<(), JournalError> {
        let (journal, payments) = (&self.journal, &self.checkout.payments);
        let networks = payments.networks();
        let network_of = |asset: &Asset| {
            networks.iter().find(|network| network.asset == *asset && payments.can_pay_out(asset))
        };
        let mut due = Vec::new();
        for (id, earnings) in journal.payouts.earnings(None).await? {
            let is_member = self.registry.membership.read().members().contains_key(&id);
            for network in earnings.iter().filter_map(|earnings| network_of(&earnings.asset)) {
                let least = if is_member { network.rate.amount(minimum) } else { Some(Amount::ZERO) };
                if let Some((address, least)) = self.reward_address(id, &network.asset).zip(least) {
                    let to = Account { address, asset: network.asset.clone() };
                    due.push((Creditor::Node(id), to, least));
                }
            }
        }
        for (account, credit) in journal.balances.credits().await? {
            if let Some(least) = network_of(&account.asset)
                .and_then(|network| network.rate.amount(CREDIT_MINIMUM))
                .filter(|least| *least <= credit)
            {
                due.push((Creditor::Payer, account, least));
            }
        }
        let begun = stream::iter(due)
            .map(|(creditor, to, least)| journal.payouts.begin(creditor, to, least))
            .buffer_unordered(AT_ONCE);
        begun.collect::<Vec<_>>().await.into_iter().collect()
    }

    /// Tries each unfinished payout once, after beginning a batch if there is a `minimum` for one.
    pub(crate) async fn send_payouts(&self, minimum: Option<Usd>) -> Result<Attempts, JournalError> {
        // One sender at a time: a refusal gives the money back, and must not race a second attempt.
        let _turn = self.paying.lock().await;
        if let Some(minimum) = minimum {
            self.begin_batch(minimum).await?;
        }
        let journal = &self.journal;
        if journal.payouts.open().await?.is_empty() {
            return Ok(Vec::new());
        }
        let lock = journal.cluster.lock("payouts").await?;
        let payouts = journal.payouts.open().await?;
        journal.flush().await?;
        let sending =
            stream::iter(payouts).map(|(id, payout)| self.send_payout(id, payout)).buffered(AT_ONCE);
        lock.guard(sending.collect::<Vec<_>>()).await?.into_iter().collect()
    }

    async fn send_payout(&self, id: RunId, payout: Payout) -> Result<(Payout, Settlement), JournalError> {
        let (Self { journal, checkout, .. }, Payout { to, amount, .. }) = (self, &payout);
        let outcome = checkout.payments.pay_out(payout.reference, to, *amount).await;
        let what = format!("a payout of {amount} units to {} on {}", to.address, to.asset.network);
        match &outcome {
            Settlement::Landed { transaction } => {
                journal.payouts.finish(id, &payout, Some(transaction)).await?;
                tracing::info!("{what} landed in {transaction}");
            }
            // Its key may merely be the one without funds, so the payout is left for the eldest to try.
            Settlement::Refused { .. } if !journal.cluster.is_eldest() => {}
            Settlement::Refused { reason } => {
                journal.payouts.finish(id, &payout, None).await?;
                tracing::warn!("{what} was refused, and waits for the next batch: {reason}");
            }
            Settlement::Unknown { reason }
            | Settlement::NotAttempted { reason }
            | Settlement::SaidUsed { reason } => {
                tracing::warn!("{what} has no known outcome yet: {reason}");
            }
        }
        Ok((payout, outcome))
    }
}
