//! Where a debate stands, from its events so far.

use super::event::{Analysis, Event, Grade, Scores, Stop, Verdict};

#[derive(Default)]
pub struct Story {
    /// The round under way, and the claim that it is about.
    pub round: u32,
    pub claim: Option<String>,
    pub rounds_completed: u32,
    /// The judge's latest.
    pub scores: Option<Scores>,
    pub is_agreed: bool,
    pub analysis: Option<Analysis>,
    /// Set once the verdict is being written.
    pub stop: Option<Stop>,
    pub verdict: Option<Verdict>,
    pub grades: Option<Vec<Grade>>,
}

impl Story {
    pub fn follow(&mut self, event: &Event) {
        match event {
            Event::RoundStarted { round, claim } => (self.round, self.claim) = (*round, claim.clone()),
            Event::RoundEnded => self.rounds_completed += 1,
            Event::Judged { scores, reached } => (self.scores, self.is_agreed) = (*scores, *reached),
            Event::Analysed(analysis) => self.analysis = Some(analysis.clone()),
            Event::Closing(stop) => {
                self.stop = Some(*stop);
                let was_analysed = self.analysis.as_ref().is_some_and(|analysis| analysis.prose.is_none());
                self.is_agreed |= was_analysed && *stop == Stop::Consensus;
            }
            Event::Synthesized(verdict) => self.verdict = Some(verdict.clone()),
            Event::Graded(grades) => self.grades = Some(grades.clone()),
            Event::Restarted => *self = Self::default(),
            _ => {}
        }
    }
}
