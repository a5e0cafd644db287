//! The config file's `[debates]` table: the default models, and the limits on a debate's rounds, time and
//! cost.

use std::time::Duration;

use serde::Deserialize;
use tollmesh_core::money::Usd;
use tollmesh_core::setting;

use crate::providers::catalogue::Catalogue;
use crate::providers::chat::ChatCall;
use crate::providers::message::Prompt;
use crate::providers::model::Model;
use crate::providers::settings::ConfigError;

pub const DEBATERS_MIN: usize = 2;
pub const DEBATERS_MAX: usize = 8;
pub const ROUNDS_MAX: u32 = 10;
const ANSWER_TOKENS_MAX: u32 = 32_768;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EngineSettings {
    /// The ids of the default debaters. If it is empty, they are chosen from the usable models.
    pub panel: Vec<String>,
    pub judge: Option<String>,
    pub synthesizer: Option<String>,
    /// The most rounds of a debate whose caller does not say.
    pub rounds: u32,
    /// The most tokens in one answer, including the model's thinking. A low cost cap can reduce it.
    pub answer_tokens: u32,
    /// The most that one debate may cost the operator.
    pub max_cost: Usd,
    /// How many models must answer in each round.
    pub quorum: usize,
    /// The least extra time that slow models get once most of the panel has answered.
    #[serde(deserialize_with = "setting::duration")]
    pub grace: Duration,
    /// The limit for one call to a model.
    #[serde(deserialize_with = "setting::duration")]
    pub model_timeout: Duration,
    /// The longest pause that is allowed in a model's stream.
    #[serde(deserialize_with = "setting::duration")]
    pub silence_timeout: Duration,
    /// The limit for a whole debate. The default is below the time that a gateway allows a stream.
    #[serde(deserialize_with = "setting::duration")]
    pub timeout: Duration,
    /// The time between two checks of a model's health.
    #[serde(deserialize_with = "setting::duration")]
    pub check_interval: Duration,
    /// The service that Dissensus's debate of the day takes its topic from.
    pub trending_url: url::Url,
}

impl Default for EngineSettings {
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

impl EngineSettings {
    pub fn check(&self, catalogue: &Catalogue) -> Result<(), ConfigError> {
        let ranges = [
            ("rounds", self.rounds as usize, 1, ROUNDS_MAX as usize),
            ("answer_tokens", self.answer_tokens as usize, 16, ANSWER_TOKENS_MAX as usize),
            ("quorum", self.quorum, 1, DEBATERS_MAX),
        ];
        for (key, value, min, max) in ranges {
            if !(min..=max).contains(&value) {
                return Err(ConfigError::new(
                    format!("debates.{key}"),
                    format!("is {value}; expected {min} to {max}"),
                ));
            }
        }
        if self.panel.len() > DEBATERS_MAX {
            return Err(ConfigError::new("debates.panel", format!("has over {DEBATERS_MAX} models")));
        }
        if self.check_interval < Duration::from_secs(1) {
            return Err(ConfigError::new("debates.check_interval", "is too short; expected at least 1s"));
        }
        let named = self.panel.iter().map(|id| ("panel", id));
        let named = named.chain(self.judge.iter().map(|id| ("judge", id)));
        for (key, id) in named.chain(self.synthesizer.iter().map(|id| ("synthesizer", id))) {
            if catalogue.model(id).is_none() {
                return Err(ConfigError::new(
                    format!("debates.{key}"),
                    format!("names {id:?}; expected the id of one of the models"),
                ));
            }
        }
        Ok(())
    }

    pub(super) fn call<'a>(&self, model: &'a Model, prompt: &'a Prompt, tokens_max: u32) -> ChatCall<'a> {
        ChatCall {
            model,
            prompt,
            tokens_max,
            key: None,
            timeout: self.model_timeout,
            idle_timeout: self.silence_timeout,
        }
    }
}
