//! What a call's voucher is good for, and the deposit that may come with it.

use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tollmesh_core::shares::CallerId;

use tollmesh_core::channel::{Channel, ChannelTerms, Deposit, Escrow, SignedVoucher, Usage};
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::payment::Settlement;
use tollmesh_store::Journal;

use super::watch::{STALE_AFTER, look_up, refresh, units};
use crate::detach::DetachOnDrop;
use crate::error::EngineError;
use crate::state::Engine;

/// The most that we advance in fees, over a day, for channels whose charges have not covered them.
const UNCOVERED_FEES_MAX: Usd = Usd::dollars(5);
/// A node may trail the one that showed a deposit's receipt. It is asked again this often, and this far apart.
const LAG_RETRIES: (u32, Duration) = (20, Duration::from_millis(250));

/// A voucher that a caller brought. Its signature and its channel's terms have been checked.
pub struct Voucher {
    pub terms: ChannelTerms,
    /// Where the call came from. Channels are free to name, so what they cost us counts against this.
    pub address: CallerId,
    /// Whether those terms are offered now. If not, it can only ask for the refund of a channel that we know.
    pub is_on_offer: bool,
    pub signed: SignedVoucher,
    /// The most that this call can cost.
    pub ceiling: Amount,
    pub deposit: Option<Deposit>,
    /// The transaction of that deposit, once this call has made it.
    pub deposited: OnceLock<String>,
}

/// Whether the voucher shows that its caller holds the channel's key. One that was charged, or published, does not.
pub(crate) async fn prove(journal: &Journal, voucher: &Voucher) -> Result<(), EngineError> {
    let Some(channel) = journal.channels.get(voucher.terms.id).await? else { return Ok(()) };
    let used = journal.channels.usage(&channel).await?.used;
    if voucher.signed.amount > used.max(channel.highest_public()) {
        Ok(())
    } else {
        Err(EngineError::OutOfStep)
    }
}

/// The channel that the voucher may be charged to. The journal checks the amounts, in the step that begins the run.
pub(crate) async fn admit(engine: &Arc<Engine>, voucher: &Arc<Voucher>) -> Result<Channel, EngineError> {
    let (channels, terms) = (&engine.journal.channels, &voucher.terms);
    if [&terms.payer.address, &terms.signer].iter().any(|address| engine.settler.is_blocked(address)) {
        return Err(EngineError::PayerBlocked);
    }
    let channel = match channels.get(terms.id).await? {
        Some(channel) if voucher.signed.amount <= channel.highest_public() => {
            return Err(EngineError::OutOfStep);
        }
        Some(channel) if !needs_chain(&channel, voucher) => channel,
        _ => Box::pin(fund(engine, voucher)).await?,
    };
    let is_stale = |seen| engine.now().since(seen) > STALE_AFTER;
    if is_stale(channel.read_at) && is_stale(channels.watch(&terms.payer.asset).await?.at) {
        let why = "the chain has not been seen lately, so no voucher is taken";
        return Err(EngineError::PaymentsUnavailable(why.into()));
    }
    if voucher.signed.amount > channel.highest_public() { Ok(channel) } else { Err(EngineError::OutOfStep) }
}

fn needs_deposit(channel: Option<&Channel>, voucher: &Voucher) -> bool {
    voucher.deposit.is_some() && channel.is_none_or(|channel| voucher.signed.amount > channel.backed())
}

fn needs_chain(channel: &Channel, voucher: &Voucher) -> bool {
    channel.is_dormant || needs_deposit(Some(channel), voucher)
}

/// Asks the chain about a channel, and makes the voucher's deposit if that is still needed. Replicas each bring a
/// deposit of their own, so they take turns.
async fn fund(engine: &Arc<Engine>, voucher: &Arc<Voucher>) -> Result<Channel, EngineError> {
    let (channels, terms) = (&engine.journal.channels, &voucher.terms);
    let (escrow, turn) = (engine.escrow(&terms.payer.asset)?, engine.channel_turns.take(terms.id).await?);
    if let Some(channel) = channels.get(terms.id).await?.filter(|channel| !needs_chain(channel, voucher)) {
        return Ok(channel);
    }
    let channel = look_up(engine, &*escrow, terms, voucher.address).await?;
    let Some(deposit) = voucher.deposit.as_ref().filter(|_| needs_deposit(channel.as_ref(), voucher)) else {
        return channel.ok_or(EngineError::OutOfStep);
    };

    // No fee is spent on a deposit whose voucher would then be refused.
    let (usage, public, backed) = match &channel {
        Some(channel) => (channels.usage(channel).await?, channel.highest_public(), channel.backed()),
        None => Default::default(),
    };
    let needed = usage.committed.plus(voucher.ceiling);
    if voucher.signed.amount < needed
        || voucher.signed.amount <= public
        || backed.plus(deposit.amount) < needed
    {
        return Err(EngineError::OutOfStep);
    }
    match &channel {
        Some(channel) if usage.used > channel.fees => {}
        // Until its charges have covered its fees, a channel gets no deposit that this call can do without.
        Some(channel) if channel.fees != Amount::ZERO && needed <= backed => return Ok(channel.clone()),
        _ if !can_sponsor(engine, &*escrow, voucher.address).await? => {
            return Err(EngineError::Overloaded(
                "too many channels have not covered their fees; pay in another way",
            ));
        }
        _ => {}
    }
    let before = channel.map_or(Amount::ZERO, |channel| channel.escrow.balance);
    // A deposit's fee must be counted even if its caller leaves.
    let (funder, voucher, deposit) = (engine.clone(), voucher.clone(), deposit.clone());
    DetachOnDrop::new(&engine.tasks, || async move {
        (make_deposit(&funder, &escrow, &voucher, &deposit, before).await, turn).0
    })
    .await
}

/// Whether there is room for one more fee that a channel's charges have not covered.
pub(super) async fn can_sponsor(
    engine: &Engine,
    escrow: &dyn Escrow,
    address: CallerId,
) -> Result<bool, EngineError> {
    let watch = engine.journal.channels.watch(escrow.asset()).await?;
    let (most, now) = (units(engine, escrow, UNCOVERED_FEES_MAX), engine.now());
    Ok(now.since(watch.at) > STALE_AFTER
        || engine.channel_pools.admits(address, watch.uncovered_fees.units(), most.units(), now))
}

async fn sponsor_deposit(
    engine: &Engine,
    terms: &ChannelTerms,
    fee: Amount,
    before: Amount,
) -> Result<(), EngineError> {
    let (channels, now) = (&engine.journal.channels, engine.now());
    if fee == Amount::ZERO {
        return Ok(());
    }
    let sponsor = |channel: &mut Channel| channel.sponsor_deposit(fee, before, now);
    while channels.amend(terms.id, sponsor).await?.is_none() {
        let mut channel = channels.draft(terms.clone()).await?;
        sponsor(&mut channel);
        if channels.reconcile(None, channel, (Usage::default(), now), Vec::new()).await?.is_some() {
            break;
        }
    }
    Ok(())
}

async fn make_deposit(
    engine: &Engine,
    escrow: &Arc<dyn Escrow>,
    voucher: &Voucher,
    deposit: &Deposit,
    before: Amount,
) -> Result<Channel, EngineError> {
    let estimate = escrow.fees().await?.deposit;
    let (transaction, fee) = match escrow.deposit(&voucher.terms, deposit).await {
        Settlement::Landed { transaction, fee, .. } => (transaction, fee),
        Settlement::Refused { reason } => return Err(EngineError::Unpaid(Some(reason))),
        Settlement::NotAttempted { reason } => return Err(EngineError::PaymentsUnavailable(reason)),
        Settlement::Unknown { .. } | Settlement::Unattributed { .. } => {
            sponsor_deposit(engine, &voucher.terms, estimate, before).await?;
            return Err(EngineError::SettlementPending);
        }
    };
    sponsor_deposit(engine, &voucher.terms, fee, before).await?;
    for _ in 0..LAG_RETRIES.0 {
        let channel = refresh(engine, &**escrow, &voucher.terms, Amount::ZERO).await?;
        if let Some(channel) = channel.filter(|channel| channel.escrow.balance > before) {
            voucher.deposited.get_or_init(|| transaction);
            engine.channel_changed.notify_waiters();
            return Ok(channel);
        }
        tokio::time::sleep(LAG_RETRIES.1).await;
    }
    Err(EngineError::SettlementPending)
}

/// What a client that is out of step is told.
pub struct Correction {
    pub channel: Channel,
    pub usage: Usage,
    /// What its next voucher must add its price to.
    pub base: Amount,
    /// One of its own vouchers that is at least that, so that it need not take our word.
    pub proof: Option<SignedVoucher>,
}

/// `None` if we know nothing of the channel.
pub async fn correction(engine: &Engine, voucher: &Voucher) -> Result<Option<Correction>, EngineError> {
    let channels = &engine.journal.channels;
    let Some(channel) = channels.get(voucher.terms.id).await? else { return Ok(None) };
    let usage = channels.usage(&channel).await?;
    let base = usage.committed.max(channel.highest_public());
    if voucher.signed.amount >= base {
        return Ok(Some(Correction { channel, usage, base, proof: Some(voucher.signed.clone()) }));
    }
    // Anyone can read an old voucher on the chain, so what this caller is shown counts as published.
    let proof = channels.highest_voucher(&channel).await?.filter(|highest| highest.amount >= base);
    let base = proof.as_ref().map_or(base, |proof| proof.amount);
    channels.amend(channel.terms.id, |channel| channel.published = channel.published.max(base)).await?;
    Ok(Some(Correction { channel, usage, base, proof }))
}
