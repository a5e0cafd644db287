//! A model, its price, and the provider that serves it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::Context;
use serde_json::{Map, Value};
use tollmesh_core::metering::{TokenField, TokenUsage};
use tollmesh_core::money::Usd;

use super::client::ServiceClient;
use super::settings::{Api, ProviderKey, ProviderPreset, ProviderSettings, StructuredOutput};

pub struct Provider {
    pub name: String,
    /// The environment variable that should hold its key, if it needs one.
    pub key_env: Option<String>,
    /// The operator's key, if one is set.
    pub(super) key: Option<ProviderKey>,
    pub(super) client: ServiceClient,
    pub(super) api: Api,
    pub(super) token_field: TokenField,
    pub(super) structure: StructuredOutput,
    /// OpenRouter takes routing preferences, and reports what each call cost.
    pub(super) is_openrouter: bool,
}

impl Provider {
    pub(super) fn new(name: &str, settings: &ProviderSettings) -> anyhow::Result<Self> {
        let preset = ProviderPreset::named(name).unwrap_or(ProviderPreset::GENERIC);
        let url = settings.url.clone().or_else(|| preset.url.parse().ok());
        let key_env = settings.key_env.as_deref().or(preset.key_env);
        Ok(Self {
            name: name.to_owned(),
            key_env: key_env.map(str::to_owned),
            key: ProviderKey::load(settings.key_file.as_ref(), key_env)?,
            client: ServiceClient::new(url.context("it needs a url, such as \"http://127.0.0.1:8080/v1\"")?)?,
            api: settings.api.unwrap_or(preset.api),
            token_field: settings.token_field.unwrap_or(preset.token_field),
            structure: settings.structure.unwrap_or(preset.structure),
            is_openrouter: name == "openrouter",
        })
    }

    /// Whether the provider uses API keys at all. A local server may not.
    pub fn has_keys(&self) -> bool {
        self.key.is_some() || self.key_env.is_some()
    }

    /// Whether the provider can be called without the caller bringing a key.
    pub fn is_usable(&self) -> bool {
        self.key.is_some() || self.key_env.is_none()
    }
}

/// A model's prices, in dollars for a million tokens. The output price comes first so that it decides which
/// model is the cheapest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Price {
    pub output: Usd,
    pub input: Usd,
}

impl Price {
    pub fn of(self, usage: TokenUsage) -> Usd {
        let part = |price: Usd, tokens: u64| {
            price.times(tokens.min(u32::MAX.into()).into(), 1_000_000).expect("a price is at most $10^9")
        };
        part(self.input, usage.prompt_tokens).plus(part(self.output, usage.completion_tokens))
    }
}

pub struct Model {
    pub id: String,
    pub name: String,
    pub provider: Arc<Provider>,
    pub price: Price,
    pub context_window: Option<u32>,
    pub is_premium: bool,
    /// The model's name in the provider's API.
    pub(super) provider_id: String,
    pub(super) extra_body: Map<String, Value>,
    /// Whether its last reply in prose had no thinking that only a closing tag marked. Until that is known, a
    /// reply is held back and not streamed.
    pub(super) is_safe_to_stream: AtomicBool,
}

impl Model {
    /// Merges the config's `extra_body` into a request.
    pub(super) fn add_extra_body(&self, body: &mut Value) {
        merge(body, &self.extra_body);
    }
}

fn merge(body: &mut Value, extra: &Map<String, Value>) {
    for (name, value) in extra {
        match value.as_object() {
            Some(inner) if body[name].is_object() => merge(&mut body[name], inner),
            _ => body[name] = value.clone(),
        }
    }
}
