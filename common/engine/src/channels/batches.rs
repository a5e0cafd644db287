//! Decides when vouchers are claimed, claims them in batches, and moves the money on to its receiver.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tollmesh_core::channel::{Channel, Claim, Escrow, Usage};
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::payment::Settlement;

use super::claim::{note_claim, prepare_claim};
use super::refund;
use super::watch::{STALE_AFTER, observe_all, open_in, units};
use crate::error::EngineError;
use crate::state::Engine;

/// A batch is claimed once it is worth this much, and this many times its fee.
const WORTHWHILE: (Usd, u128) = (Usd::dollars(1), 20);
/// After this long, a batch is claimed if it is worth more than its fee.
const CLAIM_INTERVAL: Duration = Duration::from_secs(3600);
/// A claim that has landed is not made again for this long, since a node may not show it yet.
const NODE_LAG: Duration = Duration::from_secs(10);
const BATCH_MAX: usize = 100;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ClaimReport {
    pub channels: usize,
    pub amount: Amount,
    pub transactions: Vec<String>,
    /// Why some could not be claimed.
    pub failures: Vec<String>,
}

fn unclaimed((channel, usage): &(Channel, Usage)) -> Amount {
    channel.claimable(*usage).saturating_minus(channel.escrow.claimed)
}

fn is_withdrawing((channel, _): &(Channel, Usage)) -> bool {
    channel.escrow.withdrawing != Amount::ZERO
}

/// Claims all that is unclaimed on one network now, whatever that costs.
pub async fn claim_all(engine: &Engine, escrow: &dyn Escrow) -> Result<ClaimReport, EngineError> {
    let _turn = engine.claiming.lock().await;
    observe_all(engine, escrow).await?;
    let mut open = open_in(engine, escrow).await?;
    open.retain(|channel| unclaimed(channel) != Amount::ZERO);
    let report = claim(engine, escrow, &open).await?;
    sweep(engine, escrow).await.map(|()| report)
}

/// Does what the channels' last reading calls for.
pub(super) async fn claim_due(engine: &Engine, escrow: &dyn Escrow) -> Result<(), EngineError> {
    let _turn = engine.claiming.lock().await;
    let (mut open, now) = (open_in(engine, escrow).await?, engine.now());
    if open.is_empty() {
        escrow.report_risk(None);
        return Ok(());
    }
    for (channel, usage) in open.iter().filter(|(channel, usage)| channel.is_abandoned(*usage, now)) {
        if let Err(why) = refund::begin_unasked(engine, escrow, (channel, *usage)).await {
            tracing::debug!(channel = %channel.number, "an idle channel could not be refunded: {why}");
        }
    }
    let refunds: Vec<_> =
        open.iter().filter_map(|(channel, _)| Some((channel.clone(), channel.pending_refund()?))).collect();
    open.retain(|channel| unclaimed(channel) != Amount::ZERO);
    let seen = open.iter().map(|(channel, _)| channel.read_at).max();
    let seen = seen.max(Some(engine.journal.channels.watch(escrow.asset()).await?.at)).unwrap_or_default();
    let is_stale = !open.is_empty() && now.since(seen) > STALE_AFTER;
    let was_tried = |channel: &&(Channel, Usage)| channel.0.claim.total > channel.0.escrow.claimed;
    let is_failing = open
        .iter()
        .filter(was_tried)
        .any(|channel| is_withdrawing(channel) && channel.0.claim.transaction.is_empty());
    escrow.report_risk(match (is_stale, is_failing) {
        (true, _) => Some(
            "the chain cannot be read, so a payer could withdraw what its vouchers owe; check rpc_url".into(),
        ),
        (_, true) => {
            Some("a payer is withdrawing, and its vouchers could not be claimed; the log says why".into())
        }
        _ => None,
    });

    open.retain(|(channel, _)| {
        channel.claim.transaction.is_empty() || now.since(channel.claim.at) > NODE_LAG
    });
    let due = due_among(engine, escrow, open).await?;
    claim(engine, escrow, &due).await?;
    for (channel, pending) in refunds.iter().filter(|(channel, _)| now.since(channel.sponsored_at) > NODE_LAG)
    {
        // Its caller may still be waiting for the first attempt.
        if let Some(_turn) = engine.channel_turns.try_take(channel.terms.id) {
            refund::send(engine, escrow, channel, *pending).await?;
        }
    }
    sweep(engine, escrow).await
}

async fn due_among(
    engine: &Engine,
    escrow: &dyn Escrow,
    mut open: Vec<(Channel, Usage)>,
) -> Result<Vec<(Channel, Usage)>, EngineError> {
    let sum = |open: &[(Channel, Usage)]| open.iter().map(unclaimed).sum::<Amount>();
    let last_claim = open.iter().map(|(channel, _)| channel.claimed_through.max(channel.claim.at)).min();
    let is_late = last_claim.is_some_and(|at| engine.now().since(at) >= CLAIM_INTERVAL);
    let worthwhile = units(engine, escrow, WORTHWHILE.0);
    if open.is_empty() || !is_late && sum(&open) < worthwhile && !open.iter().any(is_withdrawing) {
        return Ok(Vec::new());
    }
    let fees = escrow.fees().await?;
    // Not even a withdrawal makes us pay more for a claim than it brings, or dust could drain the fee key.
    open.retain(|channel| unclaimed(channel) > fees.row);
    let (sum, fee) = (sum(&open), open.iter().fold(fees.batch, |fee, _| fee.plus(fees.row)));
    let is_worthwhile = sum >= worthwhile && sum.units() / WORTHWHILE.1 >= fee.units();
    let is_due = is_worthwhile || sum > fee && (is_late || open.iter().any(is_withdrawing));
    Ok(if is_due { open } else { Vec::new() })
}

async fn claim(
    engine: &Engine,
    escrow: &dyn Escrow,
    channels: &[(Channel, Usage)],
) -> Result<ClaimReport, EngineError> {
    let (mut claims, mut report) = (Vec::new(), ClaimReport::default());
    for (channel, _) in channels {
        claims.extend(prepare_claim(engine, channel).await?.map(|claim| (claim, channel.escrow.claimed)));
    }
    let mut batches: Vec<&[(Claim, Amount)]> = claims.chunks(BATCH_MAX).collect();
    while let Some(batch) = batches.pop() {
        let why = match escrow.claim(&batch.iter().map(|(claim, _)| claim.clone()).collect::<Vec<_>>()).await
        {
            Settlement::Landed { transaction, .. } => {
                for (claim, before) in batch {
                    note_claim(engine, &claim.terms, &transaction).await?;
                    report.amount = report.amount.plus(claim.total.saturating_minus(*before));
                }
                tracing::info!(channels = batch.len(), "vouchers were claimed in {transaction}");
                report.channels += batch.len();
                report.transactions.push(transaction);
                continue;
            }
            // One bad voucher fails its whole batch, so the halves are tried apart.
            Settlement::Refused { .. } if batch.len() > 1 => {
                batches.extend(<[_; 2]>::from(batch.split_at(batch.len() / 2)));
                continue;
            }
            Settlement::Refused { reason } => reason.message,
            Settlement::NotAttempted { reason }
            | Settlement::Unknown { reason }
            | Settlement::Unattributed { reason, .. } => reason,
        };
        tracing::warn!(channels = batch.len(), "vouchers could not be claimed: {why}");
        report.failures.push(why);
    }
    if report.channels > 0 {
        observe_all(engine, escrow).await?;
    }
    Ok(report)
}

async fn sweep(engine: &Engine, escrow: &dyn Escrow) -> Result<(), EngineError> {
    let mut open = open_in(engine, escrow).await?;
    open.retain(|(channel, _)| channel.escrow.claimed > channel.swept);
    if !open.is_empty() {
        escrow.sweep(&open.iter().map(|(channel, _)| channel.terms.clone()).collect::<Vec<_>>()).await?;
    }
    for (swept, _) in open {
        engine.journal.channels.amend(swept.terms.id, |channel| channel.swept = swept.escrow.claimed).await?;
    }
    Ok(())
}
