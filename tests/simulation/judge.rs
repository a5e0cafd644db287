//! The three facts, read from the chain's and the upstream's logs rather than from the journal's word.

use std::collections::{BTreeMap, BTreeSet};

use crate::products::{self, NODE};
use tollmesh_core::run::{Backing, RunId};
use tollmesh_store::Journal;
use tollmesh_store::journal::{Creditor, Review};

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
    products::finish_payouts(world, journal).await.unwrap();
    // The operator finds each flagged payment on the chain, since none is said to be used unless it has landed.
    for stored in journal.payments.page(RunId(0)..RunId::MAX, false, usize::MAX).await.unwrap() {
        if stored.backing == Backing::Unconfirmed {
            journal.payments.review(&stored, Review::Landed { transaction: "tx".into() }).await.unwrap();
        }
    }
    journal.balances.drain_closed().await.unwrap();
    let earnings = journal.payouts.earnings(Some(NODE)).await.unwrap().remove(&NODE).unwrap_or_default();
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
    let paid_out = |creditor| -> u128 {
        state.payouts.values().filter(|(to, _)| *to == creditor).map(|(_, amount)| amount).sum()
    };
    let (returned, to_node) = (paid_out(Creditor::Payer), paid_out(Creditor::Node(NODE)));
    let (earned, owed) = earnings.first().map_or((0, 0), |node| (node.earned.units(), node.owed.units()));
    require(returned == audit.returned.units() && to_node + owed == earned, || {
        format!(
            "the chain paid out {returned} and {to_node}, but the books say {audit:?} and {earned} less {owed}"
        )
    })?;
    require(earned * 5 <= audit.served.units() * 4, || {
        format!("a node earned {earned} of {}", audit.served)
    })?;
    let credit = audit.in_credits.units() + audit.in_balances.units() + returned;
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
    // A target is paid only for an answer under 400, and a crash can lose one that no caller has seen.
    let mut least = worth(|visit| match &*visit.path {
        "/sold" => visit.reported_at.is_some() || (visit.has_succeeded && !visit.is_near_crash),
        _ if visit.is_write => visit.was_sent,
        _ => !visit.is_near_crash,
    });
    let mut most = worth(|visit| match &*visit.path {
        "/sold" => visit.has_succeeded,
        _ => visit.was_sent || visit.is_near_crash || !visit.is_write,
    });
    for (at_least, at_most) in state.purchases.values() {
        (least, most) = (least + at_least, most + at_most);
    }
    if state.visits.iter().any(|visit| visit.path == "/sold" && visit.reported_at.is_some()) {
        state.seen.insert("sold".into());
    }
    require((least + credit..=most + credit).contains(&paid_in), || {
        format!("{paid_in} came in, but {least} to {most} was served and {credit} is credit")
    })?;
    state.faults.first().map_or(Ok(()), |fault| Err(fault.clone()))
}
