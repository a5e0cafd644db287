//! The real engine, state machine and journal, against a simulated disk, chain and upstream on a
//! simulated clock. A seed decides the callers, the delays, the faults and the crashes.
//!
//! `SIMULATION_SEED=7` replays one seed and prints its trace. `SIMULATION_SEEDS` sets how many run.

mod audience;
mod callers;
mod judge;
mod outside;
mod process;
mod products;
mod world;

use std::collections::BTreeSet;

use world::Sabotage;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect("a number"))
}

#[test]
fn no_seed_repeats_a_write_or_a_charge_or_loses_money() {
    if let Some(seed) = setting("SIMULATION_SEED") {
        let (world, verdict) = process::simulate(seed, None);
        println!("{}", world.state().trace.join("\n"));
        return verdict.unwrap();
    }
    let seeds = setting("SIMULATION_SEEDS").unwrap_or(10_000);
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let run_share = |first: u64| {
        let mut seen = BTreeSet::new();
        for seed in (first..seeds).step_by(threads) {
            let (world, verdict) = process::simulate(seed, None);
            verdict.unwrap_or_else(|fault| panic!("{fault}; replay it with SIMULATION_SEED={seed}"));
            seen.append(&mut world.state().seen);
        }
        seen
    };
    let seen: BTreeSet<String> = std::thread::scope(|scope| {
        let shares: Vec<_> = (0..threads as u64).map(|first| scope.spawn(move || run_share(first))).collect();
        shares.into_iter().flat_map(|share| share.join().unwrap()).collect()
    });

    // A simulation that never reached the hard places would pass too.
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
    println!("{seeds} seeds passed");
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
