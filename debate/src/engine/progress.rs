//! The state of a debate, built up from its events so far.

use super::event::{Analysis, Event, Grade, Scores, StopReason, Verdict};

#[derive(Default)]
pub struct DebateProgress {
    /// The current round.
    pub round: u32,
    /// The disputed claim that the current round is about, if any.
    pub claim: Option<String>,
    pub rounds_completed: u32,
    /// The judge's latest scores.
    pub scores: Option<Scores>,
    pub is_agreed: bool,
    pub analysis: Option<Analysis>,
    /// Why the rounds ended. It is set as soon as the verdict starts to be written.
    pub stop: Option<StopReason>,
    pub verdict: Option<Verdict>,
    pub grades: Option<Vec<Grade>>,
}

impl DebateProgress {
    pub fn apply(&mut self, event: &Event) {
        match event {
            Event::RoundStarted { round, claim } => (self.round, self.claim) = (*round, claim.clone()),
            Event::RoundEnded => self.rounds_completed += 1,
            Event::Judged { scores, reached } => (self.scores, self.is_agreed) = (*scores, *reached),
            Event::Analysed(analysis) => self.analysis = Some(analysis.clone()),
            Event::SynthesisStarted(stop) => {
                self.stop = Some(*stop);
                // A debate of claims has no scores. It counts as agreed if the judge's analysis could be read
                // and no dispute was left open.
                let was_analysed = self.analysis.as_ref().is_some_and(|analysis| analysis.prose.is_none());
                self.is_agreed |= was_analysed && *stop == StopReason::Consensus;
            }
            Event::Synthesized(verdict) => self.verdict = Some(verdict.clone()),
            Event::Graded(grades) => self.grades = Some(grades.clone()),
            Event::Restarted => *self = Self::default(),
            _ => {}
        }
    }
}
