//! The real engine, state machine and journal, against a simulated disk, chain and upstream on a
//! simulated clock. A seed decides the callers, the delays, the faults and the crashes.
//!
//! `SIMULATION_SEED=7` replays one seed and prints its trace. `SIMULATION_SEEDS` sets how many run.

mod audience;
mod callers;
mod escrow;
mod judge;
mod outside;
mod process;
mod products;
mod reorgs;
mod schemes;
mod world;

use std::collections::BTreeSet;

use world::Sabotage;

type Simulate = fn(u64, Option<Sabotage>) -> (std::sync::Arc<world::World>, Result<(), String>);

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect("a number"))
}

/// Runs a scenario over many seeds, or over `SIMULATION_SEED` with its trace. Returns all that any seed saw.
fn run_seeds(simulate: Simulate, usual: u64) -> Option<BTreeSet<String>> {
    if let Some(seed) = setting("SIMULATION_SEED") {
        let (world, verdict) = simulate(seed, None);
        println!("{}", world.state().trace.join("\n"));
        verdict.unwrap();
        return None;
    }
    let seeds = setting("SIMULATION_SEEDS").unwrap_or(usual);
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let run_share = |first: u64| {
        let mut seen = BTreeSet::new();
        for seed in (first..seeds).step_by(threads) {
            let (world, verdict) = simulate(seed, None);
            verdict.unwrap_or_else(|fault| panic!("{fault}; replay it with SIMULATION_SEED={seed}"));
            seen.append(&mut world.state().seen);
        }
        seen
    };
    let seen = std::thread::scope(|scope| {
        let shares: Vec<_> = (0..threads as u64).map(|first| scope.spawn(move || run_share(first))).collect();
        shares.into_iter().flat_map(|share| share.join().unwrap()).collect()
    });
    println!("{seeds} seeds passed");
    Some(seen)
}

#[test]
fn no_seed_pays_out_or_sells_twice_what_a_reorganising_chain_did_not_pay_us() {
    let Some(seen) = run_seeds(reorgs::simulate, 1500) else { return };
    let chain = ["stalled", "lagged", "dropped", "landed again", "void", "another seller's"];
    let money =
        ["spent before finality", "refused until final", "paid out", "written off", "a debt was collected"];
    for wanted in chain.into_iter().chain(money) {
        assert!(seen.contains(wanted), "no seed reached: {wanted}");
    }
}

/// In these histories, credit from one payment makes good all or part of another, and is then undone as well.
#[test]
fn a_node_keeps_nothing_that_one_undone_payment_covered_for_another() {
    for seed in [16929, 4493, 68952] {
        reorgs::simulate(seed, None).1.unwrap();
    }
}

/// In these, a wallet with a debt also made a request that had a payment of its own.
#[test]
fn a_debt_is_set_only_against_what_its_money_could_have_bought() {
    for seed in [124_006, 151_699] {
        reorgs::simulate(seed, None).1.unwrap();
    }
}

#[test]
fn a_chain_that_is_believed_too_readily_is_caught() {
    for (sabotage, symptom) in [
        (Sabotage::BelieveFirstBlock, "no final payment backs"),
        (Sabotage::BelieveFirstBlock, "more than a dollar"),
        (Sabotage::BelieveFirstBlock, "the ledger"),
        (Sabotage::ClaimEveryTransfer, "bought twice"),
    ] {
        let mut faults = (0..3000).filter_map(|seed| reorgs::simulate(seed, Some(sabotage)).1.err());
        assert!(faults.any(|fault| fault.contains(symptom)), "{sabotage:?} went unnoticed");
    }
}

#[test]
fn no_seed_serves_more_than_a_voucher_or_the_exposure_allows() {
    let Some(seen) = run_seeds(schemes::simulate, 400) else { return };
    for wanted in [
        "by voucher",
        "by upto",
        "corrected",
        "claimed",
        "refunded",
        "withdrawn",
        "replayed",
        "exposure full",
    ] {
        assert!(seen.contains(wanted), "no seed reached: {wanted}");
    }
}

#[test]
fn an_escrow_or_a_settler_that_misleads_is_caught() {
    for (sabotage, symptom) in [(Sabotage::HideWithdrawals, "claimed"), (Sabotage::CollectTwice, "settled")] {
        let mut faults = (0..1000).filter_map(|seed| schemes::simulate(seed, Some(sabotage)).1.err());
        assert!(faults.any(|fault| fault.contains(symptom)), "{sabotage:?} went unnoticed");
    }
}

#[test]
fn no_seed_repeats_a_write_or_a_charge_or_loses_money() {
    let Some(seen) = run_seeds(process::simulate, 6000) else { return };
    let crashes = world::POINTS.map(|point| format!("crash {point}"));
    let answers = [
        "reply",
        "payment_required",
        "settlement_pending",
        "outcome_unknown",
        "already_issued",
        "unknown_key",
        "superseded",
    ];
    let ends = [
        "credit",
        "paid from credit",
        "debit",
        "joined",
        "session",
        "another slice",
        "a key ran out",
        "a token ran out",
        "sold",
        "paid out",
        "payout failed",
        "free rerun",
        "landed late",
        "a wallet joined its write",
        "a wallet joined its private read",
    ];
    for wanted in crashes.iter().map(String::as_str).chain(answers).chain(ends) {
        assert!(seen.contains(wanted), "no seed reached: {wanted}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..100 {
        let trace = || process::simulate(seed, None).0.state().trace.clone();
        assert_eq!(trace(), trace(), "seed {seed}");
    }
}

#[test]
fn faults_that_are_put_in_on_purpose_are_caught() {
    for (sabotage, symptom) in [
        (Sabotage::SendBeforeRecording, "was sent twice"),
        (Sabotage::SkipFsync, "was settled twice"),
        (Sabotage::TimeoutMeansRefused, "the chain paid"),
        (Sabotage::BelieveClaimedPayer, "outside its audience"),
        (Sabotage::ShareEveryReply, "outside its audience"),
        (Sabotage::ShareEveryReply, "never sent for its payer"),
        (Sabotage::HideWrites, "never sent after a different one"),
        (Sabotage::HideWrites, "older than a write"),
    ] {
        let mut faults = (0..3000).filter_map(|seed| process::simulate(seed, Some(sabotage)).1.err());
        assert!(faults.any(|fault| fault.contains(symptom)), "{sabotage:?} went unnoticed");
    }
}
