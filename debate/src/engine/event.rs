//! What happens in a debate, which is all that a dialect needs to show it.
//!
//! A score is only ever a model's own: where it gave none, there is none.

use std::collections::BTreeMap;

use serde::Serialize;
use tollmesh_core::money::Usd;

use crate::providers::chat::Usage;
use crate::providers::fault::Fault;
use crate::providers::search::{Service, Source};

/// Takes a debate's events as they happen.
pub trait Log: Sync {
    fn push(&self, event: Event);
}

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Opened,
    Searched {
        service: Service,
        query: String,
        found: Result<Vec<Source>, Fault>,
    },
    Classified(Kind),
    /// Rounds count from 1, and from 1 again for each `claim`.
    RoundStarted {
        round: u32,
        claim: Option<String>,
    },
    Asked {
        seat: usize,
    },
    Wrote {
        seat: usize,
        text: String,
    },
    Answered {
        seat: usize,
        answer: Answer,
    },
    Skipped {
        seat: usize,
        fault: Fault,
    },
    RoundEnded,
    Judging,
    Judged {
        scores: Option<Scores>,
        reached: bool,
    },
    Analysed(Analysis),
    ClaimEnded {
        claim: String,
        round: u32,
        stop: Stop,
        resolution: Option<String>,
    },
    Closing(Stop),
    /// A piece of the verdict.
    Concluded(String),
    Synthesized(Verdict),
    Graded(Vec<Grade>),
    /// All since the opening has failed, and is done again.
    Restarted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Kind {
    Factual,
    Normative,
    Predictive,
    Business,
    Technical,
    Creative,
    /// None of those, or the judge did not say.
    General,
}

impl Kind {
    pub const ALL: [Self; 7] = [
        Self::Factual,
        Self::Normative,
        Self::Predictive,
        Self::Business,
        Self::Technical,
        Self::Creative,
        Self::General,
    ];

    /// What the judge is told to look for.
    pub fn trigger(self) -> &'static str {
        match self {
            Self::Factual => "Evidence Convergence",
            Self::Normative => "Value Alignment",
            Self::Predictive => "Forecast Convergence",
            Self::Business => "Decision Alignment",
            Self::Technical => "Solution Convergence",
            Self::Creative => "Direction Alignment",
            Self::General => "Stance Alignment",
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Answer {
    pub text: String,
    pub claims: Vec<Claim>,
    pub confidence: Option<f64>,
    pub learned: String,
    pub corrected: String,
    pub disputed: String,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    pub text: String,
    pub confidence: Option<f64>,
    /// Why it changed, if it did.
    pub change: Option<String>,
}

/// Each from 0 to 25.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Scores {
    pub stance_alignment: u8,
    pub empirical_overlap: u8,
    pub framework_agreement: u8,
    pub confidence_convergence: u8,
}

impl Scores {
    pub fn total(self) -> u8 {
        self.stance_alignment
            + self.empirical_overlap
            + self.framework_agreement
            + self.confidence_convergence
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Analysis {
    pub agreed: Vec<String>,
    pub disputed: Vec<String>,
    /// What the judge wrote, if it was not those lists.
    pub prose: Option<String>,
}

/// Why there was no further round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Stop {
    Consensus,
    MaxRounds,
    MaxTime,
    MaxCost,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Verdict {
    pub text: String,
    pub headline: Option<String>,
    pub claims: Vec<Claim>,
    pub confidence: Option<f64>,
    pub strong_ground: String,
    pub fault_lines: String,
    pub blind_spots: String,
    pub your_call: String,
}

/// Each from 0 to 100.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Grade {
    pub name: String,
    pub factual_accuracy: u8,
    pub logical_consistency: u8,
    pub evidence_quality: u8,
    pub trajectory_score: u8,
}

/// What the providers reported, at the configured prices.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Spending {
    /// By seat or office.
    pub usage: BTreeMap<String, Usage>,
    pub models: Usd,
    pub search: Usd,
}

impl Spending {
    pub fn total(&self) -> Usd {
        self.models.plus(self.search)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("Every model failed: {0}.")]
    AllFailed(Fault),
    #[error("Only {answered} of the {needed} models needed answered: {fault}.")]
    NoQuorum { answered: usize, needed: usize, fault: Fault },
    #[error("No verdict could be written: {0}.")]
    NoVerdict(Fault),
    #[error("The debate reached its cost cap before a verdict.")]
    Cost,
    #[error("The debate ran out of time.")]
    Timeout,
}
