//! What a dialect asks of the engine.

use std::sync::Arc;
use std::time::Duration;

use tollmesh_core::money::Usd;

use crate::providers::Model;
use crate::providers::search::Searcher;
use crate::providers::settings::ApiKey;

/// The judge's total, out of 100, from which a panel agrees.
const THRESHOLD_USUAL: u8 = 70;
/// The three rounds of a dialectic, before its verdict.
pub const DIALECTIC_ROUNDS: u32 = 3;
pub const DIALECTIC_SEATS: [&str; 3] = ["cipher", "nova", "prism"];

pub struct Plan {
    pub question: String,
    /// Earlier questions of the same conversation, each with its answer.
    pub context: Vec<(String, String)>,
    pub seats: Vec<Seat>,
    pub judge: Arc<Model>,
    pub synthesizer: Arc<Model>,
    pub format: Format,
    pub searcher: Option<Arc<Searcher>>,
    pub caps: Caps,
    /// The caller's own key, for every model.
    pub key: Option<ApiKey>,
}

impl Plan {
    /// With no context, search or key of the caller's, and seats named "Model A", "Model B" and so on.
    pub fn new(question: &str, cast: Cast, format: Format, caps: Caps) -> Self {
        let Cast { debaters, judge, synthesizer } = cast;
        let seats =
            ('A'..='Z').zip(debaters).map(|(letter, model)| Seat { name: format!("Model {letter}"), model });
        let (question, context) = (question.to_owned(), Vec::new());
        Self {
            question,
            context,
            seats: seats.collect(),
            judge,
            synthesizer,
            format,
            searcher: None,
            caps,
            key: None,
        }
    }

    pub fn models(&self) -> impl Iterator<Item = &Arc<Model>> {
        self.seats.iter().map(|seat| &seat.model).chain([&self.judge, &self.synthesizer])
    }
}

/// The models of one debate.
pub struct Cast {
    pub debaters: Vec<Arc<Model>>,
    pub judge: Arc<Model>,
    pub synthesizer: Arc<Model>,
}

pub struct Seat {
    /// All that the other models learn of it.
    pub name: String,
    pub model: Arc<Model>,
}

#[derive(Clone, Copy)]
pub struct Caps {
    /// In all, or for each claim where claims are discussed.
    pub rounds: u32,
    /// No round begins that would end after this.
    pub time: Duration,
    pub cost: Usd,
}

pub enum Format {
    /// A blind round, then deliberation, until the judge finds agreement.
    Panel(Panel),
    /// A blind round, then a discussion of each claim that the judge finds disputed.
    Claims(Mode),
    /// Three characters analyse, argue and cross-examine, in prose, as it is written.
    Dialectic,
}

pub struct Panel {
    /// Classifies the question first and grades the debaters last, with a verdict in parts. Otherwise the
    /// verdict is prose, given as it is written.
    pub is_graded: bool,
    pub threshold: u8,
    pub stops_early: bool,
    /// In deliberation, each model waits for the one before, and reads its new answer.
    pub takes_turns: bool,
    /// How the verdict is made if the panel ends without agreeing.
    pub fallback: Closing,
    pub closing: Closing,
}

impl Default for Panel {
    fn default() -> Self {
        let (fallback, closing) = (Closing::Merge, Closing::Merge);
        Self {
            is_graded: false,
            threshold: THRESHOLD_USUAL,
            stops_early: true,
            takes_turns: false,
            fallback,
            closing,
        }
    }
}

#[derive(Clone, PartialEq)]
pub enum Closing {
    Merge,
    CommonGround,
    /// By seat. Without weights, by each answer's own confidence.
    Weighted(Vec<f64>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Ask,
    Factcheck,
    Debate,
    Write,
}
