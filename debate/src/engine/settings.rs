//! The `[debates]` table: the usual panel, and a bound on all that a debate can take.

use std::time::Duration;

use serde::Deserialize;
use tollmesh_core::money::Usd;
use tollmesh_core::setting;

use crate::providers::chat::{Call, Prompt};
use crate::providers::{Catalogue, Mistake, Model};

pub const SEATS_MIN: usize = 2;
pub const SEATS_MAX: usize = 8;
pub const ROUNDS_MAX: u32 = 10;
const ANSWER_TOKENS_MAX: u32 = 32_768;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Model ids. Without them, the first models that can be called.
    pub panel: Vec<String>,
    pub judge: Option<String>,
    pub synthesizer: Option<String>,
    /// For a caller that names no number.
    pub rounds: u32,
    /// The most for one answer, thinking included. A cost cap can lower it.
    pub answer_tokens: u32,
    /// The most that one debate costs the operator.
    pub max_cost: Usd,
    /// How many models must answer in each round.
    pub quorum: usize,
    /// The least that the slowest models get, after most have answered.
    #[serde(deserialize_with = "setting::duration")]
    pub grace: Duration,
    /// For one call, and for a pause in its stream.
    #[serde(deserialize_with = "setting::duration")]
    pub model_timeout: Duration,
    #[serde(deserialize_with = "setting::duration")]
    pub silence_timeout: Duration,
    /// For a whole debate, and less than a gateway allows a stream. Rounds get the first two thirds.
    #[serde(deserialize_with = "setting::duration")]
    pub timeout: Duration,
    /// Between checks of each model's health.
    #[serde(deserialize_with = "setting::duration")]
    pub check_interval: Duration,
    /// Where the debate of the day comes from.
    pub trending_url: url::Url,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            panel: Vec::new(),
            judge: None,
            synthesizer: None,
            rounds: 3,
            answer_tokens: 1000,
            max_cost: Usd::dollars(1),
            quorum: 2,
            grace: Duration::from_secs(15),
            model_timeout: Duration::from_secs(120),
            silence_timeout: Duration::from_secs(60),
            timeout: Duration::from_secs(540),
            check_interval: Duration::from_secs(300),
            trending_url: "https://api.coingecko.com/api/v3/search/trending".parse().expect("a URL"),
        }
    }
}

impl Settings {
    pub fn check(&self, catalogue: &Catalogue) -> Result<(), Mistake> {
        let ranges = [
            ("rounds", self.rounds as usize, 1, ROUNDS_MAX as usize),
            ("answer_tokens", self.answer_tokens as usize, 16, ANSWER_TOKENS_MAX as usize),
            ("quorum", self.quorum, 1, SEATS_MAX),
        ];
        for (key, value, least, most) in ranges {
            if !(least..=most).contains(&value) {
                return Err((format!("debates.{key}"), format!("is {value}; expected {least} to {most}")));
            }
        }
        if self.panel.len() > SEATS_MAX {
            return Err(("debates.panel".into(), format!("has over {SEATS_MAX} models")));
        }
        if self.check_interval < Duration::from_secs(1) {
            return Err(("debates.check_interval".into(), "is too short; expected at least 1s".into()));
        }
        let named = self.panel.iter().map(|id| ("panel", id));
        let named = named.chain(self.judge.iter().map(|id| ("judge", id)));
        for (key, id) in named.chain(self.synthesizer.iter().map(|id| ("synthesizer", id))) {
            if catalogue.model(id).is_none() {
                return Err((
                    format!("debates.{key}"),
                    format!("names {id:?}; expected the id of one of the models"),
                ));
            }
        }
        Ok(())
    }

    pub(super) fn call<'a>(&self, model: &'a Model, prompt: &'a Prompt, tokens_max: u32) -> Call<'a> {
        Call {
            model,
            prompt,
            tokens_max,
            key: None,
            patience: self.model_timeout,
            silence_max: self.silence_timeout,
        }
    }
}
