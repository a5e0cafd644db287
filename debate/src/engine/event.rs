//! The events of a debate, and the values that they carry. A dialect builds its whole stream from these.
//!
//! Every score and confidence comes from a model. If the model gave none, the value is `None` and is never
//! made up.

use std::collections::BTreeMap;

use serde::Serialize;
use tollmesh_core::metering::TokenUsage;
use tollmesh_core::money::Usd;

use crate::providers::error::ProviderError;
use crate::providers::search::{SearchResult, SearchService};

/// Receives a debate's events as they happen.
pub trait EventSink: Sync {
    fn emit(&self, event: Event);
}

/// One step of a debate. A `debater` is an index into the plan's debaters.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Started,
    Searched {
        service: SearchService,
        query: String,
        found: Result<Vec<SearchResult>, ProviderError>,
    },
    Classified(QuestionType),
    /// Rounds are numbered from 1. The discussion of each disputed `claim` starts again from 1.
    RoundStarted {
        round: u32,
        claim: Option<String>,
    },
    Asked {
        debater: usize,
    },
    /// A piece of a debater's answer, as it is written. Only the dialectic format sends these.
    AnswerChunk {
        debater: usize,
        text: String,
    },
    Answered {
        debater: usize,
        answer: Answer,
    },
    /// The debater failed or was too slow, and the round goes on without it.
    Skipped {
        debater: usize,
        error: ProviderError,
    },
    RoundEnded,
    Judging,
    /// The judge has scored the round. `reached` says whether the scores amount to consensus.
    Judged {
        scores: Option<Scores>,
        reached: bool,
    },
    Analysed(Analysis),
    ClaimEnded {
        claim: String,
        round: u32,
        stop: StopReason,
        resolution: Option<String>,
    },
    /// The rounds are over, and the verdict is being written.
    SynthesisStarted(StopReason),
    /// A piece of a verdict in prose, as it is written.
    VerdictChunk(String),
    Synthesized(Verdict),
    Graded(Vec<Grade>),
    /// The debate failed and is being run again, so every event since `Started` is void.
    Restarted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum QuestionType {
    Factual,
    Normative,
    Predictive,
    Business,
    Technical,
    Creative,
    /// The question is of none of those types, or the judge did not say.
    General,
}

impl QuestionType {
    pub const ALL: [Self; 7] = [
        Self::Factual,
        Self::Normative,
        Self::Predictive,
        Self::Business,
        Self::Technical,
        Self::Creative,
        Self::General,
    ];

    /// The kind of agreement that the judge is told to look for. DebateTalk calls it the termination trigger.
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

/// A debater's answer in one round. The last three fields are filled only in deliberation.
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
    /// The reason why the debater changed this claim, if it did.
    pub change: Option<String>,
}

/// The judge's scores for how far a panel agrees. Each is from 0 to 25.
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

/// The judge's lists of the claims that the panel agrees on and disputes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Analysis {
    pub agreed: Vec<String>,
    pub disputed: Vec<String>,
    /// The judge's whole reply, if it could not be read as those lists.
    pub prose: Option<String>,
}

/// Why no further round was run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum StopReason {
    Consensus,
    MaxRounds,
    MaxTime,
    MaxCost,
}

/// A debate's final answer. Which fields beside `text` are filled depends on the format.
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

/// The judge's grades for one debater. Each is from 0 to 100.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Grade {
    pub name: String,
    pub factual_accuracy: u8,
    pub logical_consistency: u8,
    pub evidence_quality: u8,
    pub trajectory_score: u8,
}

/// What a debate has cost: the usage that providers reported, or else an estimate, at the configured prices.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Spending {
    /// The tokens used, by the name of the debater or role.
    pub usage: BTreeMap<String, TokenUsage>,
    pub models: Usd,
    pub search: Usd,
}

impl Spending {
    pub fn total(&self) -> Usd {
        self.models.plus(self.search)
    }
}

/// Why a debate ended without a verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DebateError {
    #[error("Every model failed: {0}.")]
    AllFailed(ProviderError),
    #[error("Only {answered} of the {needed} models needed answered: {error}.")]
    NoQuorum { answered: usize, needed: usize, error: ProviderError },
    #[error("No verdict could be written: {0}.")]
    NoVerdict(ProviderError),
    #[error("The debate reached its cost cap before a verdict.")]
    Cost,
    #[error("The debate ran out of time.")]
    Timeout,
}

impl DebateError {
    /// Whether the models wrote, and the question made them run on too long, only think, or be stopped by a filter. A
    /// caller can bring that about at will, so it pays for such a debate.
    pub fn is_due_to_question(self) -> bool {
        match self {
            Self::AllFailed(error) | Self::NoQuorum { error, .. } | Self::NoVerdict(error) => {
                matches!(
                    error,
                    ProviderError::CutOff(_)
                        | ProviderError::OnlyThought(_)
                        | ProviderError::NoAnswer
                        | ProviderError::Declined
                )
            }
            Self::Cost | Self::Timeout => false,
        }
    }
}
