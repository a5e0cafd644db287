//! The config file's `[providers.*]`, `[[models]]` and `[search.*]` tables, and the keys that they name.

use std::fmt;
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use http::HeaderValue;
use serde::Deserialize;
use tollmesh_core::metering::TokenField;
use tollmesh_core::money::Usd;
use url::Url;

/// A config key whose value cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{key} {problem}")]
pub struct ConfigError {
    pub key: String,
    /// Continues a sentence that starts with the key, such as "is 0; expected more".
    pub problem: String,
}

impl ConfigError {
    pub fn new(key: impl Into<String>, problem: impl Into<String>) -> Self {
        Self { key: key.into(), problem: problem.into() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Api {
    Openai,
    Anthropic,
}

/// How a provider is asked to answer in JSON. The prompt also describes the JSON, whichever is chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StructuredOutput {
    JsonSchema,
    JsonObject,
    Off,
}

/// One `[providers.NAME]` table. If there is a [`ProviderPreset`] of that name, it supplies the keys that are
/// left out.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProviderSettings {
    pub url: Option<Url>,
    pub api: Option<Api>,
    pub key_env: Option<String>,
    pub key_file: Option<PathBuf>,
    pub token_field: Option<TokenField>,
    pub structure: Option<StructuredOutput>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ModelSettings {
    /// The name that callers use for the model.
    pub id: String,
    pub provider: String,
    /// The model's name in the provider's API, if that is not `id`.
    pub provider_id: Option<String>,
    pub name: Option<String>,
    /// Dollars for a million tokens.
    pub input_price: Usd,
    pub output_price: Usd,
    pub context_window: Option<u32>,
    /// Whether the model is reserved for plans that have `all_models`.
    #[serde(default)]
    pub premium: bool,
    /// Fields that are merged into each request, such as a provider's own setting for thinking.
    #[serde(default)]
    pub extra_body: serde_json::Map<String, serde_json::Value>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SearchSettings {
    pub brave: Option<SearcherSettings>,
    pub perplexity: Option<SearcherSettings>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SearcherSettings {
    pub url: Option<Url>,
    pub key_env: Option<String>,
    pub key_file: Option<PathBuf>,
    /// Dollars for one search.
    pub price: Usd,
}

/// The built-in settings of a well-known provider, so that the config needs only its name.
pub struct ProviderPreset {
    pub name: &'static str,
    pub url: &'static str,
    pub key_env: Option<&'static str>,
    pub api: Api,
    pub token_field: TokenField,
    pub structure: StructuredOutput,
}

impl ProviderPreset {
    /// The settings for any other provider, which is assumed to be OpenAI-compatible.
    pub const GENERIC: Self = Self::at("", "", None);

    const ALL: [Self; 6] = [
        Self {
            token_field: TokenField::MaxCompletionTokens,
            ..Self::at("openai", "https://api.openai.com/v1", Some("OPENAI_API_KEY"))
        },
        Self {
            api: Api::Anthropic,
            ..Self::at("anthropic", "https://api.anthropic.com/v1", Some("ANTHROPIC_API_KEY"))
        },
        Self {
            structure: StructuredOutput::JsonObject,
            ..Self::at("deepseek", "https://api.deepseek.com/v1", Some("DEEPSEEK_API_KEY"))
        },
        Self::at("gemini", "https://generativelanguage.googleapis.com/v1beta/openai", Some("GEMINI_API_KEY")),
        Self::at("openrouter", "https://openrouter.ai/api/v1", Some("OPENROUTER_API_KEY")),
        Self::at("ollama", "http://127.0.0.1:11434/v1", None),
    ];

    const fn at(name: &'static str, url: &'static str, key_env: Option<&'static str>) -> Self {
        let (api, token_field, structure) =
            (Api::Openai, TokenField::MaxTokens, StructuredOutput::JsonSchema);
        Self { name, url, key_env, api, token_field, structure }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|preset| preset.name == name)
    }
}

/// A provider's API key. It is always valid in an HTTP header, and its `Debug` output hides it.
#[derive(Clone)]
pub struct ProviderKey(String);

impl ProviderKey {
    const BYTES_MAX: usize = 4096;

    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let fits = (1..=Self::BYTES_MAX).contains(&text.len());
        (fits && text.bytes().all(|byte| byte.is_ascii_graphic())).then(|| Self(text.to_owned()))
    }

    /// Reads the key from `file` if there is one, and otherwise from the environment `variable`. Returns
    /// `None` if that variable is not set.
    pub fn load(file: Option<&PathBuf>, variable: Option<&str>) -> anyhow::Result<Option<Self>> {
        let (text, source) = match (file, variable) {
            (Some(path), _) => {
                let text = std::fs::read_to_string(path);
                let text = text.with_context(|| format!("{} cannot be read", path.display()))?;
                ensure!(!text.trim().is_empty(), "{} is empty", path.display());
                (text, path.display().to_string())
            }
            (None, Some(name)) => {
                // The error does not quote the value, because the likeliest mistake is to put the key itself
                // here.
                let is_name = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
                ensure!(is_name && !name.is_empty(), "key_env must be the name of an environment variable");
                (std::env::var(name).unwrap_or_default(), name.to_owned())
            }
            (None, None) => return Ok(None),
        };
        match Self::parse(&text) {
            None if !text.trim().is_empty() => bail!("{source} must hold a key alone, on one line"),
            key => Ok(key),
        }
    }

    pub fn header(&self) -> HeaderValue {
        let mut value = HeaderValue::from_str(&self.0).expect("a key is printable ASCII");
        value.set_sensitive(true);
        value
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for ProviderKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ApiKey(..)")
    }
}
