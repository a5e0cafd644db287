//! The three facts, read from the chain's and the upstream's logs rather than from the journal's word.

use std::collections::{BTreeMap, BTreeSet};

use tollmesh_core::run::RunId;
use tollmesh_store::Journal;

use crate::callers::ONCE_ONLY;
use crate::world::{PRICE, Visit, World};

/// No money is still on its way to being served or credited.
pub async fn is_at_rest(journal: &Journal) -> bool {
    journal.runs.load().await.unwrap().unfinished == 0
}

fn require(holds: bool, fault: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(fault()) }
}

pub async fn verdict(world: &World, journal: &Journal) -> Result<(), String> {
    journal.balances.drain_closed().await.unwrap();
    let entries = journal.payments.page(RunId(0)..RunId::MAX, false, usize::MAX).await.unwrap();
    let audit = journal.ledger.audit().await.unwrap().into_values().next().unwrap_or_default();
    let state = &mut *world.state();

    let mut sends: BTreeMap<String, u32> = BTreeMap::new();
    for visit in state.visits.iter().filter(|visit| visit.is_write && visit.was_sent) {
        let name = if ONCE_ONLY.contains(&&visit.path[..]) {
            format!("{} by {:?}", visit.path, visit.payer)
        } else {
            format!("run {}", visit.run)
        };
        let count = sends.entry(name.clone()).or_default();
        *count += 1;
        require(*count == 1, || format!("the write of {name} was sent twice"))?;
    }

    require(state.transfers.values().all(|all| all.len() == 1), || "a payment was settled twice".into())?;
    let payments: Vec<_> = entries.iter().filter_map(|entry| entry.run.bound_payment()).collect();
    let distinct: BTreeSet<_> = payments.iter().map(|bound| bound.payment.id).collect();
    require(distinct.len() == payments.len(), || "a payment was served twice".into())?;
    for bound in payments.iter().filter(|bound| bound.from_credit) {
        state.seen.insert("paid from credit".into());
        require(!state.transfers.contains_key(&bound.payment.id), || {
            "credit paid, and so did the payment".into()
        })?;
    }
    for (run, replies) in &state.replies {
        let is_write = state.visits.iter().any(|visit| visit.run == *run && visit.is_write);
        for pair in replies.windows(2).filter(|pair| pair[0].1 != pair[1].1) {
            // Only a crash loses a reply here, and only a read's.
            require(!is_write && pair[0].0 != pair[1].0, || format!("run {run} gave two different replies"))?;
            state.seen.insert("free rerun".into());
        }
    }

    let paid_in: u128 = state.transfers.values().flatten().map(|transfer| transfer.amount).sum();
    let received = audit.received.units();
    require(paid_in == received, || {
        format!("the chain paid {paid_in}, and the journal received {received}")
    })?;
    require(audit.is_balanced(), || format!("the books do not balance: {audit:?}"))?;
    let credit = audit.in_credits.units() + audit.in_balances.units();
    if audit.in_credits.units() > 0 {
        state.seen.insert("credit".into());
    }

    // Without a crash the two bounds are one. A crash may let a read go free, or charge for a write
    // that was recorded and about to leave.
    let worth = |counts: fn(&Visit) -> bool| {
        let runs: BTreeSet<RunId> =
            state.visits.iter().filter(|visit| counts(visit)).map(|visit| visit.run).collect();
        runs.len() as u128 * PRICE
    };
    let least = worth(|visit| if visit.is_write { visit.was_sent } else { !visit.is_near_crash });
    let most = worth(|visit| visit.was_sent || visit.is_near_crash || !visit.is_write);
    require((least + credit..=most + credit).contains(&paid_in), || {
        format!("{paid_in} came in, but {least} to {most} was served and {credit} is credit")
    })?;
    state.faults.first().map_or(Ok(()), |fault| Err(fault.clone()))
}
