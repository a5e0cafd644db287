//! Decides when a round is over, and whether another one follows. The time is passed in, and there is no I/O
//! here.

use std::time::Duration;

use super::event::{DebateError, StopReason};
use super::plan::Caps;
use crate::providers::error::ProviderError;

/// Counts the answers and failures of one round.
pub struct RoundTracker {
    debater_count: usize,
    quorum: usize,
    grace: Duration,
    answered: usize,
    failed: usize,
    first_error: Option<ProviderError>,
    cutoff: Option<Duration>,
}

impl RoundTracker {
    pub fn new(debater_count: usize, quorum: usize, grace: Duration) -> Self {
        Self {
            debater_count,
            quorum: quorum.min(debater_count),
            grace,
            answered: 0,
            failed: 0,
            first_error: None,
            cutoff: None,
        }
    }

    /// Records an answer that arrived `after` the round began.
    pub fn on_answer(&mut self, after: Duration) {
        self.answered += 1;
        if self.answered == self.quorum.max(self.debater_count / 2 + 1) {
            self.cutoff = Some(after + self.grace.max(after * 2));
        }
    }

    pub fn on_error(&mut self, error: ProviderError) {
        self.failed += 1;
        self.first_error.get_or_insert(error);
    }

    /// The time from the round's start at which the remaining debaters are skipped. It is set once a majority
    /// and the quorum have answered, to three times what they took, or to `grace` more if that is later.
    pub fn cutoff(&self) -> Option<Duration> {
        self.cutoff
    }

    /// Says whether the round had enough answers. Call it when the round is over.
    pub fn result(&self) -> Result<(), DebateError> {
        match self.first_error {
            Some(error) if self.failed == self.debater_count => Err(DebateError::AllFailed(error)),
            Some(error) if self.answered < self.quorum => {
                Err(DebateError::NoQuorum { answered: self.answered, needed: self.quorum, error })
            }
            _ => Ok(()),
        }
    }
}

/// The facts that decide, between two rounds, whether a debate or the discussion of one claim goes on.
#[derive(Clone, Copy)]
pub struct StopConditions {
    pub rounds_done: u32,
    pub is_settled: bool,
    pub elapsed: Duration,
    pub last_round: Duration,
    pub affords_another: bool,
}

impl StopConditions {
    pub fn stop(self, caps: &Caps) -> Option<StopReason> {
        if self.is_settled {
            Some(StopReason::Consensus)
        } else if self.rounds_done >= caps.rounds {
            Some(StopReason::MaxRounds)
        } else if self.elapsed + self.last_round > caps.time {
            Some(StopReason::MaxTime)
        } else {
            (!self.affords_another).then_some(StopReason::MaxCost)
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
        let mut tracker = RoundTracker::new(5, 2, seconds(10));
        for (after, cutoff) in [(1, None), (2, None), (20, Some(60)), (30, Some(60))] {
            tracker.on_answer(seconds(after));
            assert_eq!(tracker.cutoff(), cutoff.map(seconds));
        }
        let mut quick = RoundTracker::new(3, 2, seconds(10));
        (1..=2).for_each(|after| quick.on_answer(seconds(after)));
        assert_eq!(quick.cutoff(), Some(seconds(12)));
    }

    #[test]
    fn a_round_needs_its_quorum() {
        let result = |answers: usize, errors: usize| {
            let mut tracker = RoundTracker::new(answers + errors, 2, seconds(1));
            (0..answers).for_each(|_| tracker.on_answer(seconds(1)));
            (0..errors).for_each(|_| tracker.on_error(ProviderError::Interrupted));
            tracker.result()
        };
        assert_eq!(result(2, 3), Ok(()));
        assert_eq!(
            result(1, 2),
            Err(DebateError::NoQuorum { answered: 1, needed: 2, error: ProviderError::Interrupted })
        );
        assert_eq!(result(0, 2), Err(DebateError::AllFailed(ProviderError::Interrupted)));
    }

    #[test]
    fn each_cap_stops_a_debate_under_its_own_name() {
        let caps = Caps { rounds: 3, time: seconds(100), cost: Usd::ZERO };
        let (elapsed, last_round) = (seconds(60), seconds(40));
        let going =
            StopConditions { rounds_done: 2, is_settled: false, elapsed, last_round, affords_another: true };
        assert_eq!(going.stop(&caps), None);
        assert_eq!(StopConditions { rounds_done: 3, ..going }.stop(&caps), Some(StopReason::MaxRounds));
        assert_eq!(
            StopConditions { rounds_done: 3, is_settled: true, ..going }.stop(&caps),
            Some(StopReason::Consensus)
        );
        assert_eq!(
            StopConditions { last_round: seconds(41), ..going }.stop(&caps),
            Some(StopReason::MaxTime)
        );
        assert_eq!(StopConditions { affords_another: false, ..going }.stop(&caps), Some(StopReason::MaxCost));
    }
}
