//! The `[providers.*]`, `[[models]]` and `[search.*]` tables.

use std::fmt;
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use http::HeaderValue;
use serde::Deserialize;
use tollmesh_core::money::Usd;
use url::Url;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Api {
    Openai,
    Anthropic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TokenField {
    MaxTokens,
    MaxCompletionTokens,
}

/// How a provider is asked for a structured answer. The prompt describes the shape in every case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Structure {
    JsonSchema,
    JsonObject,
    Off,
}

/// What is left out comes from [`Known`], if the provider has one of those names.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProviderSettings {
    pub url: Option<Url>,
    pub api: Option<Api>,
    pub key_env: Option<String>,
    pub key_file: Option<PathBuf>,
    pub token_field: Option<TokenField>,
    pub structure: Option<Structure>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ModelSettings {
    /// What callers name it by.
    pub id: String,
    pub provider: String,
    /// What the provider names it by, if that differs.
    pub provider_id: Option<String>,
    pub name: Option<String>,
    /// Dollars for a million tokens.
    pub input_price: Usd,
    pub output_price: Usd,
    pub context_window: Option<u32>,
    /// Whether only plans with every model may choose it.
    #[serde(default)]
    pub premium: bool,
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

/// A provider whose name is enough.
pub struct Known {
    pub name: &'static str,
    pub url: &'static str,
    pub key_env: Option<&'static str>,
    pub api: Api,
    pub token_field: TokenField,
    pub structure: Structure,
}

impl Known {
    /// What any other OpenAI-compatible server is taken to be.
    pub const PLAIN: Self = Self::at("", "", None);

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
            structure: Structure::JsonObject,
            ..Self::at("deepseek", "https://api.deepseek.com/v1", Some("DEEPSEEK_API_KEY"))
        },
        Self::at("gemini", "https://generativelanguage.googleapis.com/v1beta/openai", Some("GEMINI_API_KEY")),
        Self::at("openrouter", "https://openrouter.ai/api/v1", Some("OPENROUTER_API_KEY")),
        Self::at("ollama", "http://127.0.0.1:11434/v1", None),
    ];

    const fn at(name: &'static str, url: &'static str, key_env: Option<&'static str>) -> Self {
        let (api, token_field, structure) = (Api::Openai, TokenField::MaxTokens, Structure::JsonSchema);
        Self { name, url, key_env, api, token_field, structure }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|known| known.name == name)
    }
}

/// A provider's key, which fits in a header and cannot be printed by accident.
#[derive(Clone)]
pub struct ApiKey(String);

impl ApiKey {
    const BYTES_MAX: usize = 4096;

    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let fits = (1..=Self::BYTES_MAX).contains(&text.len());
        (fits && text.bytes().all(|byte| byte.is_ascii_graphic())).then(|| Self(text.to_owned()))
    }

    /// From the file if one is named, else from the variable. `None` if that is not set.
    pub fn load(file: Option<&PathBuf>, variable: Option<&str>) -> anyhow::Result<Option<Self>> {
        let (text, source) = match (file, variable) {
            (Some(path), _) => {
                let text = std::fs::read_to_string(path);
                let text = text.with_context(|| format!("{} cannot be read", path.display()))?;
                ensure!(!text.trim().is_empty(), "{} is empty", path.display());
                (text, path.display().to_string())
            }
            (None, Some(name)) => {
                // Not quoted, since the likeliest mistake is the key itself.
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

impl fmt::Debug for ApiKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ApiKey(..)")
    }
}
