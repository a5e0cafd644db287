//! Gives a payer the rest of its deposit back.

use tollmesh_core::channel::{Channel, Escrow, Refund, Usage};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::Settlement;

use super::claim::{note_claim, prepare_claim};
use super::voucher::Voucher;
use super::watch::refresh;
use crate::error::EngineError;
use crate::state::Engine;

pub struct Refunded {
    pub amount: Amount,
    pub transaction: String,
    pub channel: Channel,
    pub usage: Usage,
}

/// Refunds up to `most`, or else all that calls have not used and are not using. `None` if that is nothing.
///
/// The fees that the channel's charges have not covered are kept back.
pub async fn refund(
    engine: &Engine,
    voucher: &Voucher,
    most: Option<Amount>,
) -> Result<Option<Refunded>, EngineError> {
    let (channels, terms) = (&engine.journal.channels, &voucher.terms);
    let (escrow, _turn) = (engine.escrow(&terms.payer.asset)?, engine.channel_turns.take(terms.id).await?);
    let fee = escrow.fees().await?.refund;
    let (channel, refund) = loop {
        let Some(old) = refresh(engine, &*escrow, terms, escrow.minimum_deposit()).await? else {
            return Ok(None);
        };
        match (old.pending_refund(), old.refund) {
            (Some(pending), _) => break (old, pending),
            (None, Some(_)) if old.escrow.balance > old.escrow.claimed.max(old.fees) => {
                return Err(EngineError::NotFinal);
            }
            (None, Some(_)) => return Ok(None),
            (None, None) => {}
        }
        let (now, usage) = (engine.now(), channels.usage(&old).await?);
        // A voucher of 0 is never published, and the stock client signs for all that it was charged.
        if voucher.signed.amount != Amount::ZERO && voucher.signed.amount < usage.used {
            return Err(EngineError::OutOfStep);
        }
        let fees = old.fees.plus(fee);
        let left = old.escrow.balance.saturating_minus(usage.committed.max(old.escrow.claimed).max(fees));
        let refund =
            Refund { nonce: old.escrow.refund_nonce, amount: most.map_or(left, |most| most.min(left)) };
        if refund.amount == Amount::ZERO {
            return Ok(None);
        }
        let highest = channels.highest_voucher(&old).await?.map_or(Amount::ZERO, |highest| highest.amount);
        let (usage, fee_entry) = old.charge_fees(usage, fees, highest);
        let mut next = old.clone();
        (next.refund, next.fees, next.sponsored_at) = (Some(refund), fees, now);
        // The money leaves the channel's account before anything is signed, so no coordinator can spend it after that.
        if let Some(stored) = channels.reconcile(Some(&old), next, (usage, now), vec![fee_entry]).await? {
            break (stored, refund);
        }
    };
    let transaction = match send(engine, &*escrow, &channel, refund).await? {
        Settlement::Landed { transaction, .. } => transaction,
        _ => return Err(EngineError::SettlementPending),
    };
    engine.channel_changed.notify_waiters();
    let channel = refresh(engine, &*escrow, terms, Amount::ZERO).await.ok().flatten().unwrap_or(channel);
    Ok(Some(Refunded { amount: refund.amount, transaction, usage: channels.usage(&channel).await?, channel }))
}

/// Sends a refund that is on record, after a claim of what was used.
pub(super) async fn send(
    engine: &Engine,
    escrow: &dyn Escrow,
    channel: &Channel,
    refund: Refund,
) -> Result<Settlement, EngineError> {
    let claim = prepare_claim(engine, channel).await?;
    let has_claim = claim.is_some();
    let outcome = escrow.refund(&channel.terms, claim, refund).await;
    match &outcome {
        Settlement::Landed { transaction, .. } if has_claim => {
            note_claim(engine, &channel.terms, transaction).await?
        }
        Settlement::Landed { .. } => {}
        other => {
            tracing::warn!(channel = %channel.number, "a refund has not landed, and will be sent again: {other:?}")
        }
    }
    Ok(outcome)
}
