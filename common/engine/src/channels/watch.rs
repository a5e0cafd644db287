//! Reads channels from their chain, and stores what that shows.

use std::collections::BTreeMap;
use std::time::Duration;
use tollmesh_core::shares::CallerId;

use tokio::time::timeout;
use tollmesh_core::channel::{Channel, ChannelTerms, Escrow, Reading, Usage};
use tollmesh_core::money::{Amount, Price, Usd};
use tollmesh_store::journal::ChannelWatch;

use crate::error::EngineError;
use crate::state::Engine;

/// Vouchers are refused once the chain has not been seen for this long. The least withdrawal delay is 15 minutes.
pub(super) const STALE_AFTER: Duration = Duration::from_secs(120);
/// How many channels of one network are watched at once.
const OPEN_MAX: u128 = 10_000;
const LOOK_UP_TIMEOUT: Duration = Duration::from_secs(15);
/// How far the newest block may be behind our own clock.
const BLOCK_AGE_MAX: Duration = Duration::from_secs(300);
/// An idle channel's watch ends although up to this much is unclaimed, since that costs more to claim.
const DUST: Usd = Usd::micros(10_000);

/// What a dollar amount is in an escrow's asset.
pub(super) fn units(engine: &Engine, escrow: &dyn Escrow, usd: Usd) -> Amount {
    engine.settler.debit(escrow.asset(), Price::Usd(usd)).unwrap_or_default()
}

pub(super) async fn open_in(
    engine: &Engine,
    escrow: &dyn Escrow,
) -> Result<Vec<(Channel, Usage)>, EngineError> {
    let mut open = engine.journal.channels.open().await?;
    open.retain(|(channel, _)| channel.terms.payer.asset == *escrow.asset());
    Ok(open)
}

async fn read(engine: &Engine, escrow: &dyn Escrow, terms: &[&ChannelTerms]) -> Result<Reading, EngineError> {
    let reading = escrow.read(&terms.iter().map(|terms| terms.id).collect::<Vec<_>>()).await?;
    if engine.now().seconds() > reading.time.saturating_add(BLOCK_AGE_MAX.as_secs()) {
        return Err(EngineError::PaymentsUnavailable("the chain's node is minutes behind".into()));
    }
    Ok(reading)
}

/// Looks at every open channel of one network. Returns whether any is changing.
pub(crate) async fn observe_all(engine: &Engine, escrow: &dyn Escrow) -> Result<bool, EngineError> {
    let (channels, now) = (&engine.journal.channels, engine.now());
    let open = open_in(engine, escrow).await?;
    if open.is_empty() {
        return Ok(false);
    }
    let reading =
        read(engine, escrow, &open.iter().map(|(channel, _)| &channel.terms).collect::<Vec<_>>()).await?;
    let (mut hashes, mut is_changing) = (BTreeMap::new(), false);
    let mut watch = ChannelWatch { at: now, open: open.len(), uncovered_fees: Amount::ZERO };
    for ((old, usage), state) in open.iter().zip(&reading.states) {
        let mut next = old.clone();
        if let Some(block) = next.pinned_block().filter(|block| block.number <= reading.finalized) {
            if !hashes.contains_key(&block.number) {
                hashes.extend(escrow.block_hash(block.number).await?.map(|hash| (block.number, hash)));
            }
            hashes.get(&block.number).into_iter().for_each(|hash| next.resolve_pin(*hash == block.hash));
        }
        next.observe(&reading, *state, now);
        next.sleep_if_idle(*usage, units(engine, escrow, DUST), now);
        is_changing |= next.is_changing();
        watch.uncovered_fees = watch.uncovered_fees.plus(next.uncovered_fees(*usage, now));
        if channels.reconcile(Some(old), next, (*usage, now), Vec::new()).await?.is_none() {
            // Calls are spending it meanwhile. What the chain shows must be stored all the same, since that stops them.
            channels.amend(old.terms.id, |channel| channel.observe(&reading, *state, now)).await?;
            is_changing = true;
        }
    }
    channels.set_watch(escrow.asset(), watch).await?;
    Ok(is_changing)
}

/// The same as [`refresh`], for a caller that may have no channel at all.
pub(super) async fn look_up(
    engine: &Engine,
    escrow: &dyn Escrow,
    terms: &ChannelTerms,
    address: CallerId,
) -> Result<Option<Channel>, EngineError> {
    let Ok(_turn) = timeout(LOOK_UP_TIMEOUT, engine.channel_reads.wait(address)).await else {
        return Err(EngineError::Overloaded("too many channels are being looked up; pay in another way"));
    };
    let (channels, now) = (&engine.journal.channels, engine.now());
    let watch = channels.watch(escrow.asset()).await?;
    if now.since(watch.at) <= STALE_AFTER
        && channels.get(terms.id).await?.is_none_or(|channel| channel.is_dormant)
        && !engine.channel_pools.admits(address, watch.open as u128, OPEN_MAX, now)
    {
        return Err(EngineError::Overloaded("too many channels are open; pay in another way"));
    }
    refresh(engine, escrow, terms, escrow.minimum_deposit()).await
}

/// Looks at one channel now, and watches it from then on. `None` for a new one that holds less than `least`.
pub(super) async fn refresh(
    engine: &Engine,
    escrow: &dyn Escrow,
    terms: &ChannelTerms,
    least: Amount,
) -> Result<Option<Channel>, EngineError> {
    let channels = &engine.journal.channels;
    loop {
        let (old, now) = (channels.get(terms.id).await?, engine.now());
        let reading = read(engine, escrow, &[terms]).await?;
        let state = *reading.states.first().ok_or(EngineError::Internal)?;
        let left = state.balance.saturating_minus(state.claimed);
        let mut next = match &old {
            Some(old) => old.clone(),
            None if left < least.max(Amount::new(1)) => return Ok(None),
            None => channels.draft(terms.clone()).await?,
        };
        let usage = channels.usage(&next).await?;
        next.observe(&reading, state, now);
        if left != Amount::ZERO {
            next.wake(now);
        }
        if let Some(stored) = channels.reconcile(old.as_ref(), next, (usage, now), Vec::new()).await? {
            return Ok(Some(stored));
        }
    }
}
