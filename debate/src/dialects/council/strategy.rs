//! Reads AI Council's `synthesisStrategy` field, and turns it into a plan.

use crate::engine::plan::{Caps, DebatePlan, Format, ModelSelection, PanelOptions, SynthesisMethod};
use crate::engine::settings::ROUNDS_MAX;
use crate::error::ApiError;
use crate::fields::Fields;

const SYNTHESIS_METHODS: [(&str, SynthesisMethod); 3] = [
    ("meta-synthesis", SynthesisMethod::Merge),
    ("consensus-extraction", SynthesisMethod::CommonGround),
    ("weighted-fusion", SynthesisMethod::Weighted(Vec::new())),
];

pub struct Strategy {
    panel: PanelOptions,
    rounds: Option<u32>,
    /// The weight of each model's answer, by model id.
    weights: Option<Fields>,
}

pub fn read(request: &Fields) -> Result<Strategy, ApiError> {
    let strategy = request.optional("synthesisStrategy", |strategy| strategy.object())?.unwrap_or_default();
    let config = strategy.optional("config", |config| config.object())?.unwrap_or_default();
    let kinds = SYNTHESIS_METHODS.map(|(name, method)| (name, Some(method)));
    let kinds: Vec<_> = [("iterative-consensus", None)].into_iter().chain(kinds).collect();
    let single_round = strategy.optional("type", |kind| kind.choice(&kinds))?.flatten();

    let default = PanelOptions::default();
    let threshold = config.optional("agreementThreshold", |share| share.number(0.0..=1.0))?;
    let fallback = config.optional("fallbackStrategy", |name| name.choice(&SYNTHESIS_METHODS))?;
    let modes = [("parallel", false), ("sequential", true)];
    // This field is validated but not used. A model judges agreement, because embeddings rate a sentence and
    // its negation as similar.
    config.optional("embeddingModel", |name| name.string())?;
    let rounds = config.optional("maxRounds", |rounds| rounds.integer(1..=ROUNDS_MAX))?;
    let weights =
        config.get("weights").or(strategy.get("weights")).map(|weights| weights.object()).transpose()?;
    Ok(Strategy {
        panel: PanelOptions {
            // Round before taking the ceiling, because in floating point 0.55 times 100 is slightly more than
            // 55.
            threshold: threshold
                .map_or(default.threshold, |share| ((share * 1e6).round() / 1e4).ceil() as u8),
            stops_early: config.optional("earlyTerminationEnabled", |flag| flag.boolean())?.unwrap_or(true),
            takes_turns: config.optional("negotiationMode", |mode| mode.choice(&modes))?.unwrap_or(false),
            fallback: single_round.clone().or(fallback).unwrap_or(default.fallback),
            method: single_round.clone().unwrap_or(default.method),
            is_graded: false,
        },
        rounds: single_round.map(|_| 1).or(rounds),
        weights,
    })
}

impl Strategy {
    pub fn plan(
        mut self,
        query: &str,
        selection: ModelSelection,
        caps: Caps,
    ) -> Result<DebatePlan, ApiError> {
        for method in [&mut self.panel.method, &mut self.panel.fallback] {
            if let (SynthesisMethod::Weighted(by_seat), Some(weights)) = (method, &self.weights) {
                for model in &selection.debaters {
                    by_seat.push(
                        weights.optional(&model.id, |weight| weight.number(0.0..=1000.0))?.unwrap_or(1.0),
                    );
                }
            }
        }
        let caps = Caps { rounds: self.rounds.unwrap_or(caps.rounds), ..caps };
        Ok(DebatePlan::new(query, selection, Format::Panel(self.panel), caps))
    }
}
