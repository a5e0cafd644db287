//! Chooses the three characters' models from a Dissensus request's `provider`, `model` and `apiKey` fields.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::engine::plan::{DIALECTIC_AGENTS, ModelSelection};
use crate::error::ApiError;
use crate::middleware::ApiRequest;
use crate::planning::NO_MODELS;
use crate::providers::catalogue::Catalogue;
use crate::providers::model::Model;
use crate::providers::settings::ProviderKey;
use crate::text::clip;

const DEFAULT_PROVIDER: &str = "deepseek";
/// The providers and models that Dissensus's clients ask for. Under `tollmesh dev`, the local models answer
/// to these names.
const HOSTED: [(&str, &[&str]); 3] = [
    ("deepseek", &["deepseek-chat"]),
    ("gemini", &["gemini-2.0-flash", "gemini-2.5-flash"]),
    ("openai", &["gpt-4o", "gpt-4o-mini"]),
];

/// Each provider's models, by its name. No list is empty, and the first model is the provider's default.
type Providers = BTreeMap<String, Vec<Arc<Model>>>;

pub fn providers(catalogue: &Catalogue) -> Providers {
    let mut providers = Providers::new();
    for model in catalogue.all() {
        providers.entry(model.provider.name.clone()).or_default().push(model.clone());
    }
    for (name, _) in HOSTED.iter().filter(|_| catalogue.substitutes_hosted_models) {
        providers.entry((*name).into()).or_insert_with(|| catalogue.usable().cloned().collect());
    }
    providers
}

/// Returns the models, the caller's own provider key if it brought one, and the provider's name.
pub fn choose(
    catalogue: &Catalogue,
    request: &ApiRequest,
    may_use_server_keys: bool,
) -> Result<(ModelSelection, Option<ProviderKey>, String), ApiError> {
    let providers = providers(catalogue);
    let first = catalogue.usable().chain(catalogue.all()).next().ok_or(NO_MODELS)?;
    let given = |name: &str| {
        let text = request.fields.optional(name, |field| field.string())?;
        Ok::<_, ApiError>(text.filter(|text| !text.is_empty()))
    };
    given("apiKey")?;
    let key = request.provider_key.as_deref().map(ProviderKey::parse);
    let key = key
        .map(|key| key.ok_or_else(|| ApiError::invalid("apiKey", "must be one word of ASCII")))
        .transpose()?;
    let default =
        providers.get(DEFAULT_PROVIDER).filter(|models| key.is_some() || models[0].provider.is_usable());
    let default = if default.is_some() { DEFAULT_PROVIDER } else { &first.provider.name };
    let (provider, model) = (given("provider")?.unwrap_or(default), given("model")?);

    let mut debaters = Vec::new();
    for debater in DIALECTIC_AGENTS {
        let own_provider =
            given(&format!("{debater}_provider"))?.filter(|own| !own.eq_ignore_ascii_case(provider));
        if own_provider.is_some() && key.is_some() {
            return Err(ApiError::invalid(
                "apiKey",
                "is for one provider, so all three agents must use that one",
            ));
        }
        let model = given(&format!("{debater}_model"))?.or(model.filter(|_| own_provider.is_none()));
        let model =
            find(&providers, own_provider.unwrap_or(provider), model, catalogue.substitutes_hosted_models)?;
        if key.is_none() && !(model.provider.is_usable() && may_use_server_keys) {
            return Err(ApiError::Malformed(match &model.provider.key_env {
                Some(variable) => format!("API key required. Set {variable} in .env or enter your key."),
                None => "API key required. Enter one of this server's keys.".into(),
            }));
        }
        // A provider without keys accepts any text as one. Without this check, a stranger could use the
        // operator's local server for free.
        if key.is_some() && !model.provider.has_keys() && !may_use_server_keys {
            return Err(ApiError::invalid(
                "apiKey",
                "must be one of this server's keys, since this provider has none",
            ));
        }
        debaters.push(model);
    }
    let (prism, has_keys) = (debaters[2].clone(), debaters[2].provider.has_keys());
    let key = key.filter(|_| has_keys || catalogue.substitutes_hosted_models);
    Ok((ModelSelection { debaters, judge: prism.clone(), synthesizer: prism }, key, provider.to_lowercase()))
}

fn find(
    providers: &Providers,
    name: &str,
    id: Option<&str>,
    substitutes_hosted_models: bool,
) -> Result<Arc<Model>, ApiError> {
    let Some((name, models)) = providers.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) else {
        let valid: Vec<_> = providers.keys().map(String::as_str).collect();
        return Err(ApiError::Malformed(format!(
            "Unknown provider '{}'. Valid: {}",
            clip(name, 80),
            valid.join(", ")
        )));
    };
    let Some(id) = id else { return Ok(models[0].clone()) };
    let is_hosted =
        substitutes_hosted_models && HOSTED.iter().any(|(hosted, ids)| hosted == name && ids.contains(&id));
    let found = models.iter().find(|model| model.id.eq_ignore_ascii_case(id));
    found.or(models.first().filter(|_| is_hosted)).cloned().ok_or_else(|| {
        let valid: Vec<_> = models.iter().map(|model| model.id.as_str()).collect();
        ApiError::Malformed(format!(
            "Invalid model '{}' for {name}. Valid: {}",
            clip(id, 80),
            valid.join(", ")
        ))
    })
}
