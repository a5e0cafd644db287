//! The description of a debate that a dialect hands to the engine: its question, models, format and caps.

use std::sync::Arc;
use std::time::Duration;

use tollmesh_core::money::Usd;

use crate::providers::model::Model;
use crate::providers::search::Searcher;
use crate::providers::settings::ProviderKey;

/// The judge's total score, out of 100, at which a panel counts as agreeing.
const THRESHOLD_DEFAULT: u8 = 70;
/// The number of rounds in the dialectic format, before its verdict.
pub const DIALECTIC_ROUNDS: u32 = 3;
pub const DIALECTIC_AGENTS: [&str; 3] = ["cipher", "nova", "prism"];

pub struct DebatePlan {
    pub question: String,
    /// Earlier questions of the same conversation, each with its answer.
    pub context: Vec<(String, String)>,
    /// What the caller asked for beside the question, as in a chat's system message. It may be empty.
    pub instructions: String,
    /// Whether a verdict in prose is emitted piece by piece. If not, a substitute can replace one that fails halfway.
    pub streams_verdict: bool,
    pub debaters: Vec<Debater>,
    pub judge: Arc<Model>,
    pub synthesizer: Arc<Model>,
    pub format: Format,
    pub searcher: Option<Arc<Searcher>>,
    pub caps: Caps,
    /// The caller's own provider key. If set, it is used for every model.
    pub key: Option<ProviderKey>,
}

impl DebatePlan {
    /// Makes a plan with no context, no search and no key of the caller's. The debaters are named "Model A",
    /// "Model B" and so on.
    pub fn new(question: &str, selection: ModelSelection, format: Format, caps: Caps) -> Self {
        let ModelSelection { debaters, judge, synthesizer } = selection;
        let debaters = ('A'..='Z')
            .zip(debaters)
            .map(|(letter, model)| Debater { name: format!("Model {letter}"), model });
        let (question, context) = (question.to_owned(), Vec::new());
        Self {
            question,
            context,
            instructions: String::new(),
            streams_verdict: true,
            debaters: debaters.collect(),
            judge,
            synthesizer,
            format,
            searcher: None,
            caps,
            key: None,
        }
    }

    pub fn models(&self) -> impl Iterator<Item = &Arc<Model>> {
        self.debaters.iter().map(|debater| &debater.model).chain([&self.judge, &self.synthesizer])
    }
}

/// The models chosen for each role in one debate.
pub struct ModelSelection {
    pub debaters: Vec<Arc<Model>>,
    pub judge: Arc<Model>,
    pub synthesizer: Arc<Model>,
}

pub struct Debater {
    /// The name that the other models know this debater by. They never learn which model it is.
    pub name: String,
    pub model: Arc<Model>,
}

/// The limits of one debate.
#[derive(Clone, Copy)]
pub struct Caps {
    /// The most rounds in the debate or, in the claims format, for each disputed claim.
    pub rounds: u32,
    /// A round is not started if it would probably end later than this after the debate's start.
    pub time: Duration,
    pub cost: Usd,
}

pub enum Format {
    /// The debaters answer without seeing each other, and then deliberate until the judge finds agreement.
    Panel(PanelOptions),
    /// The debaters answer without seeing each other, and then discuss each claim that the judge finds
    /// disputed.
    Claims(ClaimsMode),
    /// Three characters analyse, argue and cross-examine in prose, which is streamed as it is written.
    Dialectic,
}

pub struct PanelOptions {
    /// If set, the question is classified first, the verdict is structured in parts, and the debaters are
    /// graded last. Otherwise the verdict is prose, streamed as it is written.
    pub is_graded: bool,
    /// The judge's total score, out of 100, at which the panel counts as agreeing.
    pub threshold: u8,
    /// Whether agreement ends the debate before its last round.
    pub stops_early: bool,
    /// If set, each debater in a deliberation waits for the one before it, and reads its new answer.
    pub takes_turns: bool,
    /// How the verdict is made if the panel ends without agreeing.
    pub fallback: SynthesisMethod,
    /// How the verdict is made if the panel agrees.
    pub method: SynthesisMethod,
}

impl Default for PanelOptions {
    fn default() -> Self {
        let (fallback, method) = (SynthesisMethod::Merge, SynthesisMethod::Merge);
        Self {
            is_graded: false,
            threshold: THRESHOLD_DEFAULT,
            stops_early: true,
            takes_turns: false,
            fallback,
            method,
        }
    }
}

/// How the synthesizer is told to combine the debaters' answers.
#[derive(Clone, PartialEq)]
pub enum SynthesisMethod {
    Merge,
    CommonGround,
    /// One weight for each debater. If the list is empty, each answer is weighed by its own confidence.
    Weighted(Vec<f64>),
}

/// The task that the debaters are given in the claims format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClaimsMode {
    Ask,
    Factcheck,
    Debate,
    Write,
}
