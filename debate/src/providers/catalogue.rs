//! All the configured models and search services, and how a caller's name for one is resolved.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::model::{Model, Price, Provider};
use super::search::{SearchService, Searcher};
use super::settings::{ConfigError, ModelSettings, ProviderPreset, ProviderSettings, SearchSettings};

/// The vendors that the dialects' own examples put before the slash in a model's id, as in `openai/gpt-4o`.
const VENDORS: [&str; 8] =
    ["openai", "anthropic", "google", "gemini", "deepseek", "meta-llama", "mistralai", "x-ai"];

/// The request fields that `extra_body` may not set, because the cost cap or the reading of a reply relies on them.
const RESERVED_FIELDS: [&str; 8] =
    ["model", "messages", "system", "stream", "stream_options", "n", "max_tokens", "max_completion_tokens"];

pub struct Catalogue {
    models: Vec<Arc<Model>>,
    searchers: Vec<Arc<Searcher>>,
    /// Set under `tollmesh dev --model`. A caller that names a hosted model which is not configured then gets
    /// one of the local models.
    pub substitutes_hosted_models: bool,
}

impl Catalogue {
    pub fn new(
        providers: &BTreeMap<String, ProviderSettings>,
        models: &[ModelSettings],
        search: &SearchSettings,
    ) -> Result<Self, ConfigError> {
        let unusable = |key: String| move |error| ConfigError::new(key, format!("cannot be used: {error:#}"));
        let mut settings = providers.clone();
        for model in models.iter().filter(|model| ProviderPreset::named(&model.provider).is_some()) {
            settings.entry(model.provider.clone()).or_default();
        }
        let mut providers = BTreeMap::new();
        for (name, settings) in &settings {
            let provider = Provider::new(name, settings).map_err(unusable(format!("providers.{name}")))?;
            providers.insert(name, Arc::new(provider));
        }

        let mut catalogue =
            Self { models: Vec::new(), searchers: Vec::new(), substitutes_hosted_models: false };
        for model in models {
            let (id, name) = (model.id.trim(), &model.provider);
            let invalid = |problem: String| ConfigError::new("models", problem);
            if id.is_empty() || catalogue.model(id).is_some() {
                return Err(invalid(format!(
                    "has the id {id:?}; expected each model to have one of its own"
                )));
            }
            let provider = providers.get(name).ok_or_else(|| {
                invalid(format!("gives {id:?} the provider {name:?}; expected a [providers.{name}] table"))
            })?;
            if let Some(field) = RESERVED_FIELDS.iter().find(|field| model.extra_body.contains_key(**field)) {
                return Err(invalid(format!(
                    "gives {id:?} an extra_body with {field}, which the server sets itself"
                )));
            }
            catalogue.models.push(Arc::new(Model {
                id: id.to_owned(),
                name: model.name.as_deref().unwrap_or(id).to_owned(),
                provider: provider.clone(),
                price: Price { input: model.input_price, output: model.output_price },
                context_window: model.context_window,
                is_premium: model.premium,
                provider_id: model.provider_id.as_deref().unwrap_or(id).to_owned(),
                extra_body: model.extra_body.clone(),
                is_safe_to_stream: false.into(),
            }));
        }
        for (name, service, settings) in [
            ("brave", SearchService::Brave, &search.brave),
            ("perplexity", SearchService::Perplexity, &search.perplexity),
        ] {
            let Some(settings) = settings else { continue };
            let searcher = Searcher::new(service, settings).map_err(unusable(format!("search.{name}")))?;
            catalogue.searchers.extend(searcher.map(Arc::new));
        }
        Ok(catalogue)
    }

    /// Every model in the config's order, including those that need the caller's own key.
    pub fn all(&self) -> &[Arc<Model>] {
        &self.models
    }

    /// The models that can be called without the caller's own key.
    pub fn usable(&self) -> impl Iterator<Item = &Arc<Model>> + Clone {
        self.models.iter().filter(|model| model.provider.is_usable())
    }

    /// Finds a model by `id` or by `provider/id`.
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

    /// Finds the usable model that a caller means by `id`. `position` is the index of `id` in the caller's
    /// list, so that under `tollmesh dev` different hosted models get different substitutes.
    pub fn choose(&self, id: &str, position: usize) -> Option<Arc<Model>> {
        let is_hosted = id.trim().split_once('/').is_some_and(|(vendor, _)| VENDORS.contains(&vendor));
        let stand_in =
            || self.usable().cycle().nth(position).filter(|_| self.substitutes_hosted_models && is_hosted);
        self.model(id).filter(|model| model.provider.is_usable()).or_else(stand_in).cloned()
    }

    /// Returns the client of `service`, or the first one that is configured if `service` is `None`.
    pub fn searcher(&self, service: Option<SearchService>) -> Option<Arc<Searcher>> {
        self.searchers.iter().find(|found| service.is_none_or(|service| service == found.service)).cloned()
    }
}
