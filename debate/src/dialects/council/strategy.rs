//! `synthesisStrategy`, as a plan.

use crate::accounts::Refusal;
use crate::engine::plan::{Caps, Cast, Closing, Format, Panel, Plan};
use crate::engine::settings::ROUNDS_MAX;
use crate::fields::Fields;

const CLOSINGS: [(&str, Closing); 3] = [
    ("meta-synthesis", Closing::Merge),
    ("consensus-extraction", Closing::CommonGround),
    ("weighted-fusion", Closing::Weighted(Vec::new())),
];

pub struct Strategy {
    panel: Panel,
    rounds: Option<u32>,
    /// By model id.
    weights: Option<Fields>,
}

pub fn read(request: &Fields) -> Result<Strategy, Refusal> {
    let strategy = request.optional("synthesisStrategy", |strategy| strategy.object())?.unwrap_or_default();
    let config = strategy.optional("config", |config| config.object())?.unwrap_or_default();
    let kinds = CLOSINGS.map(|(name, closing)| (name, Some(closing)));
    let kinds: Vec<_> = [("iterative-consensus", None)].into_iter().chain(kinds).collect();
    let single_round = strategy.optional("type", |kind| kind.choice(&kinds))?.flatten();

    let usual = Panel::default();
    let threshold = config.optional("agreementThreshold", |share| share.number(0.0..=1.0))?;
    let fallback = config.optional("fallbackStrategy", |name| name.choice(&CLOSINGS))?;
    let modes = [("parallel", false), ("sequential", true)];
    // Agreement is judged by a model: embeddings rate a sentence and its negation as alike.
    config.optional("embeddingModel", |name| name.string())?;
    let rounds = config.optional("maxRounds", |rounds| rounds.whole(1..=ROUNDS_MAX))?;
    let weights =
        config.get("weights").or(strategy.get("weights")).map(|weights| weights.object()).transpose()?;
    Ok(Strategy {
        panel: Panel {
            // Rounded first, since 0.55 times 100 is a little over 55.
            threshold: threshold.map_or(usual.threshold, |share| ((share * 1e6).round() / 1e4).ceil() as u8),
            stops_early: config.optional("earlyTerminationEnabled", |flag| flag.flag())?.unwrap_or(true),
            takes_turns: config.optional("negotiationMode", |mode| mode.choice(&modes))?.unwrap_or(false),
            fallback: single_round.clone().or(fallback).unwrap_or(usual.fallback),
            closing: single_round.clone().unwrap_or(usual.closing),
            is_graded: false,
        },
        rounds: single_round.map(|_| 1).or(rounds),
        weights,
    })
}

impl Strategy {
    pub fn plan(mut self, query: &str, cast: Cast, caps: Caps) -> Result<Plan, Refusal> {
        for closing in [&mut self.panel.closing, &mut self.panel.fallback] {
            if let (Closing::Weighted(by_seat), Some(weights)) = (closing, &self.weights) {
                for model in &cast.debaters {
                    by_seat.push(
                        weights.optional(&model.id, |weight| weight.number(0.0..=1000.0))?.unwrap_or(1.0),
                    );
                }
            }
        }
        let caps = Caps { rounds: self.rounds.unwrap_or(caps.rounds), ..caps };
        Ok(Plan::new(query, cast, Format::Panel(self.panel), caps))
    }
}
