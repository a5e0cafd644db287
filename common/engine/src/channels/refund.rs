//! Gives a payer the rest of its deposit back.

use tollmesh_core::channel::{Channel, Escrow, Refund, Usage};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::Settlement;
use tollmesh_core::shares::CallerId;

use super::claim::{note_claim, prepare_claim};
use super::voucher::{Voucher, can_sponsor};
use super::watch::{look_up, refresh};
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
    // Anyone can open a channel that names our authorizer and pays somebody else.
    if !voucher.is_on_offer && channels.get(terms.id).await?.is_none() {
        return Ok(None);
    }
    let (channel, refund) = loop {
        let Some(old) = look_up(engine, &*escrow, terms, voucher.address).await? else { return Ok(None) };
        match (old.pending_refund(), old.refund) {
            (Some(pending), _) => break (old, pending),
            (None, Some(_)) if old.escrow.balance > old.escrow.claimed.max(old.fees) => {
                return Err(EngineError::NotFinal);
            }
            (None, Some(_)) => return Ok(None),
            (None, None) => {}
        }
        let (fee, usage) = (escrow.fees().await?.refund, channels.usage(&old).await?);
        // A voucher of 0 is never published, and the stock client signs for all that it was charged.
        let signed = voucher.signed.amount;
        if signed != Amount::ZERO && signed < usage.used {
            return Err(EngineError::OutOfStep);
        }
        let is_public = signed != Amount::ZERO && signed <= old.highest_public();
        let left = refundable(&old, usage, fee);
        let amount = most.map_or(left, |most| most.min(left));
        if amount == Amount::ZERO {
            return Ok(None);
        }
        // The stock client's last voucher may have been claimed, so it must still close a channel. It can do no more.
        if is_public && (amount < left || usage.committed > usage.used) {
            let why = "this voucher is public, so it can only close a channel that has no call in flight";
            return Err(EngineError::Unpaid(Some(why.into())));
        }
        if let Some(begun) = begin(engine, &*escrow, (&old, usage), amount, fee, voucher.address).await? {
            break begun;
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

fn refundable(channel: &Channel, usage: Usage, fee: Amount) -> Amount {
    let kept = usage.committed.max(channel.escrow.claimed).max(channel.fees.plus(fee));
    channel.escrow.balance.saturating_minus(kept)
}

/// Puts a refund on record, whose transaction will cost `fee`. `None` if the channel has changed meanwhile.
async fn begin(
    engine: &Engine,
    escrow: &dyn Escrow,
    (old, usage): (&Channel, Usage),
    amount: Amount,
    fee: Amount,
    address: CallerId,
) -> Result<Option<(Channel, Refund)>, EngineError> {
    let (channels, now, fees) = (&engine.journal.channels, engine.now(), old.fees.plus(fee));
    let highest = channels.highest_voucher(old).await?.map_or(Amount::ZERO, |highest| highest.amount);
    // What is kept back beyond the highest voucher cannot be claimed, and its payer can still withdraw it.
    if fees > highest && amount < refundable(old, usage, fee) {
        let why = "a channel whose vouchers do not cover its fees can only be refunded in full";
        return Err(EngineError::Unpaid(Some(why.into())));
    }
    if fees > highest && !can_sponsor(engine, escrow, address).await? {
        return Err(EngineError::Overloaded(
            "too many channels have not covered their fees today; ask again later, or withdraw from the contract",
        ));
    }
    let (usage, fee_entry) = old.charge_fees(usage, fees, highest);
    let (mut next, refund) = (old.clone(), Refund { nonce: old.escrow.refund_nonce, amount });
    (next.refund, next.fees, next.sponsored_at) = (Some(refund), fees, now);
    // The money leaves the channel's account before anything is signed, so no coordinator can spend it after that.
    let stored = channels.reconcile(Some(old), next, (usage, now), vec![fee_entry]).await?;
    Ok(stored.map(|stored| (stored, refund)))
}

/// Puts the refund of an abandoned channel on record, if it brings more than it costs. It is sent like any that is pending.
pub(super) async fn begin_unasked(
    engine: &Engine,
    escrow: &dyn Escrow,
    channel: (&Channel, Usage),
) -> Result<(), EngineError> {
    if refundable(channel.0, channel.1, Amount::ZERO) == Amount::ZERO {
        return Ok(());
    }
    let fee = escrow.fees().await?.refund;
    let left = refundable(channel.0, channel.1, fee);
    if left > fee {
        begin(engine, escrow, channel, left, fee, CallerId::MANY).await?;
    }
    Ok(())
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
