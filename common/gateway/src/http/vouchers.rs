//! What a call that brought a voucher is told: its receipt, a correction, or the outcome of a refund.
//!
//! The stock client keeps a count of what it was charged, and signs for that plus the price. It takes a receipt only
//! if that agrees with its count, which can be read off its voucher.

use serde_json::json;
use tollmesh_core::channel::{Channel, Usage};
use tollmesh_core::money::Amount;
use tollmesh_engine::channels::{self, Correction, Refunded, Voucher};
use tollmesh_engine::{Engine, EngineError};
use tollmesh_payments::evm::channel::{ChannelReceipt, ChannelState, ReceiptExtra, Units, VoucherState};
use tollmesh_payments::wire::Extra;

fn units(amount: Amount) -> Units {
    Units(amount.units())
}

fn state(channel: &Channel, usage: Usage, count: Amount) -> ChannelState {
    ChannelState {
        channel_id: channel.terms.id.0.into(),
        balance: units(channel.escrow.balance),
        total_claimed: units(channel.escrow.claimed),
        withdraw_requested_at: channel.escrow.withdrawal_began,
        refund_nonce: Units(channel.escrow.refund_nonce.into()),
        charged_cumulative_amount: units(count),
        committed_amount: Some(units(usage.committed)),
    }
}

fn receipt_of(
    voucher: &Voucher,
    transfer: Option<(&str, Amount)>,
    extra: Option<ReceiptExtra>,
) -> ChannelReceipt {
    let (transaction, amount) =
        transfer.map(|(name, amount)| (name.to_owned(), amount.to_string())).unwrap_or_default();
    let payer = &voucher.terms.payer;
    ChannelReceipt {
        success: extra.is_some(),
        error_reason: extra.is_none().then(|| "invalid_batch_settlement_evm_missing_channel".to_owned()),
        transaction,
        network: payer.asset.network.clone(),
        payer: payer.address.clone(),
        amount,
        extra,
    }
}

/// `cost` is what this call has committed. A call that needed no voucher opens no channel, and its receipt says so.
pub(super) async fn receipt(
    engine: &Engine,
    voucher: &Voucher,
    cost: Amount,
) -> Result<ChannelReceipt, EngineError> {
    let channels = &engine.journal.channels;
    let Some(channel) = channels.get(voucher.terms.id).await? else {
        return Ok(receipt_of(voucher, None, None));
    };
    let usage = channels.usage(&channel).await?;
    // A client whose count is ahead, as after a stream, adds less until the two meet again.
    let count = voucher.signed.amount.saturating_minus(voucher.ceiling);
    let charged = cost.min(usage.committed.saturating_minus(count));
    let extra = ReceiptExtra {
        charged_amount: Some(units(charged)),
        cost_amount: Some(units(cost)),
        channel_state: state(&channel, usage, count.plus(charged).max(usage.committed)),
    };
    let deposit = voucher.deposited.get().zip(voucher.deposit.as_ref());
    Ok(receipt_of(
        voucher,
        deposit.map(|(transaction, deposit)| (&**transaction, deposit.amount)),
        Some(extra),
    ))
}

/// What a corrective challenge adds to its offer.
pub(super) async fn correction(engine: &Engine, voucher: &Voucher) -> Result<Extra, EngineError> {
    let Some(Correction { channel, usage, base, proof }) = channels::correction(engine, voucher).await?
    else {
        return Ok(Extra::new());
    };
    let proof = proof.map(|proof| VoucherState {
        signed_max_claimable: units(proof.amount),
        signature: proof.signature.into(),
    });
    let mut extra = Extra::from_iter([("channelState".to_owned(), json!(state(&channel, usage, base)))]);
    extra.extend(proof.map(|proof| ("voucherState".to_owned(), json!(proof))));
    Ok(extra)
}

pub(super) fn refund_receipt(
    voucher: &Voucher,
    Refunded { amount, transaction, channel, usage }: &Refunded,
) -> ChannelReceipt {
    let channel_state = state(channel, *usage, usage.committed.max(channel.highest_public()));
    let extra = ReceiptExtra { charged_amount: None, cost_amount: None, channel_state };
    receipt_of(voucher, Some((transaction, *amount)), Some(extra))
}
