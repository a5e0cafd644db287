//! The models and search services that the operator configured, and the calls to them.

mod anthropic;
pub mod chat;
pub mod fault;
pub mod health;
mod openai;
pub mod search;
pub mod settings;
pub mod web;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Context;
use tollmesh_core::money::Usd;

use self::chat::Usage;
use self::search::{Searcher, Service};
use self::settings::{
    Api, ApiKey, Known, ModelSettings, ProviderSettings, SearchSettings, Structure, TokenField,
};
use self::web::Endpoint;

/// The makers that the dialects' own examples put before a slash in a model's id.
const MAKERS: [&str; 8] =
    ["openai", "anthropic", "google", "gemini", "deepseek", "meta-llama", "mistralai", "x-ai"];

/// A config key, and what is wrong with it.
pub type Mistake = (String, String);

pub struct Provider {
    pub name: String,
    /// Where its key is expected, if it needs one.
    pub key_env: Option<String>,
    key: Option<ApiKey>,
    endpoint: Endpoint,
    api: Api,
    token_field: TokenField,
    structure: Structure,
}

impl Provider {
    fn new(name: &str, settings: &ProviderSettings) -> anyhow::Result<Self> {
        let known = Known::named(name).unwrap_or(Known::PLAIN);
        let url = settings.url.clone().or_else(|| known.url.parse().ok());
        let key_env = settings.key_env.as_deref().or(known.key_env);
        Ok(Self {
            name: name.to_owned(),
            key_env: key_env.map(str::to_owned),
            key: ApiKey::load(settings.key_file.as_ref(), key_env)?,
            endpoint: Endpoint::new(url.context("it needs a url, such as \"http://127.0.0.1:8080/v1\"")?)?,
            api: settings.api.unwrap_or(known.api),
            token_field: settings.token_field.unwrap_or(known.token_field),
            structure: settings.structure.unwrap_or(known.structure),
        })
    }

    /// Whether it asks for a key at all, which a local server may not.
    pub fn has_keys(&self) -> bool {
        self.key.is_some() || self.key_env.is_some()
    }

    /// Whether it can be called without a key of the caller's.
    pub fn is_usable(&self) -> bool {
        self.key.is_some() || self.key_env.is_none()
    }
}

/// Dollars for a million tokens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Price {
    pub output: Usd,
    pub input: Usd,
}

impl Price {
    pub fn of(self, usage: Usage) -> Usd {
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
    provider_id: String,
}

pub struct Catalogue {
    models: Vec<Arc<Model>>,
    searchers: Vec<Arc<Searcher>>,
    /// Under `tollmesh dev --model`, these models answer to every provider's name.
    pub stands_in: bool,
}

impl Catalogue {
    pub fn new(
        providers: &BTreeMap<String, ProviderSettings>,
        models: &[ModelSettings],
        search: &SearchSettings,
    ) -> Result<Self, Mistake> {
        let unusable = |key: String| move |error| (key, format!("cannot be used: {error:#}"));
        let mut settings = providers.clone();
        for model in models.iter().filter(|model| Known::named(&model.provider).is_some()) {
            settings.entry(model.provider.clone()).or_default();
        }
        let mut providers = BTreeMap::new();
        for (name, settings) in &settings {
            let provider = Provider::new(name, settings).map_err(unusable(format!("providers.{name}")))?;
            providers.insert(name, Arc::new(provider));
        }

        let mut catalogue = Self { models: Vec::new(), searchers: Vec::new(), stands_in: false };
        for model in models {
            let (id, name) = (model.id.trim(), &model.provider);
            let mistake = |what: String| ("models".to_owned(), what);
            if id.is_empty() || catalogue.model(id).is_some() {
                return Err(mistake(format!(
                    "has the id {id:?}; expected each model to have one of its own"
                )));
            }
            let provider = providers.get(name).ok_or_else(|| {
                mistake(format!("gives {id:?} the provider {name:?}; expected a [providers.{name}] table"))
            })?;
            catalogue.models.push(Arc::new(Model {
                id: id.to_owned(),
                name: model.name.as_deref().unwrap_or(id).to_owned(),
                provider: provider.clone(),
                price: Price { input: model.input_price, output: model.output_price },
                context_window: model.context_window,
                is_premium: model.premium,
                provider_id: model.provider_id.as_deref().unwrap_or(id).to_owned(),
            }));
        }
        for (name, service, settings) in [
            ("brave", Service::Brave, &search.brave),
            ("perplexity", Service::Perplexity, &search.perplexity),
        ] {
            let Some(settings) = settings else { continue };
            let searcher = Searcher::new(service, settings).map_err(unusable(format!("search.{name}")))?;
            catalogue.searchers.extend(searcher.map(Arc::new));
        }
        Ok(catalogue)
    }

    /// In the config's order, with those that only a caller's own key can reach.
    pub fn all(&self) -> &[Arc<Model>] {
        &self.models
    }

    pub fn usable(&self) -> impl Iterator<Item = &Arc<Model>> + Clone {
        self.models.iter().filter(|model| model.provider.is_usable())
    }

    /// By its id, with or without its provider and a slash before that.
    pub fn model(&self, id: &str) -> Option<&Arc<Model>> {
        let id = id.trim();
        let exact = self.models.iter().find(|model| model.id.eq_ignore_ascii_case(id));
        exact.or_else(|| {
            let (provider, id) = id.split_once('/')?;
            self.models
                .iter()
                .find(|model| model.provider.name == provider && model.id.eq_ignore_ascii_case(id))
        })
    }

    /// The usable model that a caller means by `id`, the `place`th that it names.
    pub fn choose(&self, id: &str, place: usize) -> Option<Arc<Model>> {
        let is_hosted = id.trim().split_once('/').is_some_and(|(maker, _)| MAKERS.contains(&maker));
        let stand_in = || self.usable().cycle().nth(place).filter(|_| self.stands_in && is_hosted);
        self.model(id).filter(|model| model.provider.is_usable()).or_else(stand_in).cloned()
    }

    /// That service or, if none is named, the first.
    pub fn searcher(&self, service: Option<Service>) -> Option<Arc<Searcher>> {
        self.searchers.iter().find(|found| service.is_none_or(|service| service == found.service)).cloned()
    }
}
