//! When a round is over, and whether another follows. They are handed the time, and do no I/O.

use std::time::Duration;

use super::event::{Failure, Stop};
use super::plan::Caps;
use crate::providers::fault::Fault;

/// Who has answered in one round.
pub struct Tally {
    seats: usize,
    quorum: usize,
    grace: Duration,
    answered: usize,
    failed: usize,
    first_fault: Option<Fault>,
    cutoff: Option<Duration>,
}

impl Tally {
    pub fn new(seats: usize, quorum: usize, grace: Duration) -> Self {
        Self {
            seats,
            quorum: quorum.min(seats),
            grace,
            answered: 0,
            failed: 0,
            first_fault: None,
            cutoff: None,
        }
    }

    /// `after` is the time since the round began.
    pub fn on_answer(&mut self, after: Duration) {
        self.answered += 1;
        if self.answered == self.quorum.max(self.seats / 2 + 1) {
            self.cutoff = Some(after + self.grace.max(after * 2));
        }
    }

    pub fn on_fault(&mut self, fault: Fault) {
        self.failed += 1;
        self.first_fault.get_or_insert(fault);
    }

    /// How long after the round began the rest are skipped: three times as long as most of the panel took,
    /// and at least the grace longer.
    pub fn cutoff(&self) -> Option<Duration> {
        self.cutoff
    }

    /// Once every seat has answered or failed.
    pub fn result(&self) -> Result<(), Failure> {
        match self.first_fault {
            Some(fault) if self.failed == self.seats => Err(Failure::AllFailed(fault)),
            Some(fault) if self.answered < self.quorum => {
                Err(Failure::NoQuorum { answered: self.answered, needed: self.quorum, fault })
            }
            _ => Ok(()),
        }
    }
}

/// Where a debate, or the discussion of one claim, stands between rounds.
#[derive(Clone, Copy)]
pub struct Standing {
    pub rounds_done: u32,
    pub is_settled: bool,
    pub elapsed: Duration,
    pub last_round: Duration,
    pub affords_another: bool,
}

impl Standing {
    pub fn stop(self, caps: &Caps) -> Option<Stop> {
        if self.is_settled {
            Some(Stop::Consensus)
        } else if self.rounds_done >= caps.rounds {
            Some(Stop::MaxRounds)
        } else if self.elapsed + self.last_round > caps.time {
            Some(Stop::MaxTime)
        } else {
            (!self.affords_another).then_some(Stop::MaxCost)
        }
    }
}

#[cfg(test)]
mod tests {
    use tollmesh_core::money::Usd;

    use super::*;

    const fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    #[test]
    fn the_slow_are_cut_off_only_once_most_of_the_panel_has_answered() {
        let mut tally = Tally::new(5, 2, seconds(10));
        for (after, cutoff) in [(1, None), (2, None), (20, Some(60)), (30, Some(60))] {
            tally.on_answer(seconds(after));
            assert_eq!(tally.cutoff(), cutoff.map(seconds));
        }
        let mut quick = Tally::new(3, 2, seconds(10));
        (1..=2).for_each(|after| quick.on_answer(seconds(after)));
        assert_eq!(quick.cutoff(), Some(seconds(12)));
    }

    #[test]
    fn a_round_needs_its_quorum() {
        let result = |answers: usize, faults: usize| {
            let mut tally = Tally::new(answers + faults, 2, seconds(1));
            (0..answers).for_each(|_| tally.on_answer(seconds(1)));
            (0..faults).for_each(|_| tally.on_fault(Fault::Cut));
            tally.result()
        };
        assert_eq!(result(2, 3), Ok(()));
        assert_eq!(result(1, 2), Err(Failure::NoQuorum { answered: 1, needed: 2, fault: Fault::Cut }));
        assert_eq!(result(0, 2), Err(Failure::AllFailed(Fault::Cut)));
    }

    #[test]
    fn each_cap_stops_a_debate_under_its_own_name() {
        let caps = Caps { rounds: 3, time: seconds(100), cost: Usd::ZERO };
        let (elapsed, last_round) = (seconds(60), seconds(40));
        let going =
            Standing { rounds_done: 2, is_settled: false, elapsed, last_round, affords_another: true };
        assert_eq!(going.stop(&caps), None);
        assert_eq!(Standing { rounds_done: 3, ..going }.stop(&caps), Some(Stop::MaxRounds));
        assert_eq!(Standing { rounds_done: 3, is_settled: true, ..going }.stop(&caps), Some(Stop::Consensus));
        assert_eq!(Standing { last_round: seconds(41), ..going }.stop(&caps), Some(Stop::MaxTime));
        assert_eq!(Standing { affords_another: false, ..going }.stop(&caps), Some(Stop::MaxCost));
    }
}
