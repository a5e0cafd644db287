//! From `provider`, `model` and `apiKey` to the three characters' models.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::accounts::Refusal;
use crate::dialects::NO_MODELS;
use crate::door::Call;
use crate::engine::plan::{Cast, DIALECTIC_SEATS};
use crate::providers::Model;
use crate::providers::settings::ApiKey;
use crate::server::App;
use crate::text::clip;

const USUAL_PROVIDER: &str = "deepseek";
/// The names that Dissensus's clients know, for which `dev`'s models stand in.
const HOSTED: [(&str, &[&str]); 3] = [
    ("deepseek", &["deepseek-chat"]),
    ("gemini", &["gemini-2.0-flash", "gemini-2.5-flash"]),
    ("openai", &["gpt-4o", "gpt-4o-mini"]),
];

/// Each has a model, and its first is its default.
type Providers = BTreeMap<String, Vec<Arc<Model>>>;

pub fn providers(app: &App) -> Providers {
    let (catalogue, mut providers) = (&app.engine.catalogue, Providers::new());
    for model in catalogue.all() {
        providers.entry(model.provider.name.clone()).or_default().push(model.clone());
    }
    for (name, _) in HOSTED.iter().filter(|_| catalogue.stands_in) {
        providers.entry((*name).into()).or_insert_with(|| catalogue.usable().cloned().collect());
    }
    providers
}

/// Also the caller's own key if it brought one, and the provider's name.
pub fn choose(call: &Call) -> Result<(Cast, Option<ApiKey>, String), Refusal> {
    let (providers, catalogue) = (providers(&call.app), &call.app.engine.catalogue);
    let first = catalogue.usable().chain(catalogue.all()).next().ok_or(NO_MODELS)?;
    let given = |name: &str| {
        let text = call.fields.optional(name, |field| field.string())?;
        Ok::<_, Refusal>(text.filter(|text| !text.is_empty()))
    };
    given("apiKey")?;
    let key = call.provider_key.as_deref().map(ApiKey::parse);
    let key = key
        .map(|key| key.ok_or_else(|| Refusal::invalid("apiKey", "must be one word of ASCII")))
        .transpose()?;
    let usual =
        providers.get(USUAL_PROVIDER).filter(|models| key.is_some() || models[0].provider.is_usable());
    let usual = if usual.is_some() { USUAL_PROVIDER } else { &first.provider.name };
    let (provider, model) = (given("provider")?.unwrap_or(usual), given("model")?);

    let mut debaters = Vec::new();
    for seat in DIALECTIC_SEATS {
        let own_provider =
            given(&format!("{seat}_provider"))?.filter(|own| !own.eq_ignore_ascii_case(provider));
        if own_provider.is_some() && key.is_some() {
            return Err(Refusal::invalid(
                "apiKey",
                "is for one provider, so all three agents must use that one",
            ));
        }
        let model = given(&format!("{seat}_model"))?.or(model.filter(|_| own_provider.is_none()));
        let model = find(&providers, own_provider.unwrap_or(provider), model, catalogue.stands_in)?;
        if key.is_none() && !(model.provider.is_usable() && call.app.accounts.serves(&call.caller)) {
            return Err(Refusal::Malformed(match &model.provider.key_env {
                Some(variable) => format!("API key required. Set {variable} in .env or enter your key."),
                None => "API key required. Enter one of this server's keys.".into(),
            }));
        }
        // Else any text would do as a key, for free use of the operator's own server.
        if key.is_some() && !model.provider.has_keys() && !call.app.accounts.serves(&call.caller) {
            return Err(Refusal::invalid(
                "apiKey",
                "must be one of this server's keys, since this provider has none",
            ));
        }
        debaters.push(model);
    }
    let (prism, has_keys) = (debaters[2].clone(), debaters[2].provider.has_keys());
    let key = key.filter(|_| has_keys || catalogue.stands_in);
    Ok((Cast { debaters, judge: prism.clone(), synthesizer: prism }, key, provider.to_lowercase()))
}

fn find(providers: &Providers, name: &str, id: Option<&str>, stands_in: bool) -> Result<Arc<Model>, Refusal> {
    let Some((name, models)) = providers.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) else {
        let valid: Vec<_> = providers.keys().map(String::as_str).collect();
        return Err(Refusal::Malformed(format!(
            "Unknown provider '{}'. Valid: {}",
            clip(name, 80),
            valid.join(", ")
        )));
    };
    let Some(id) = id else { return Ok(models[0].clone()) };
    let is_hosted = stands_in && HOSTED.iter().any(|(hosted, ids)| hosted == name && ids.contains(&id));
    let found = models.iter().find(|model| model.id.eq_ignore_ascii_case(id));
    found.or(models.first().filter(|_| is_hosted)).cloned().ok_or_else(|| {
        let valid: Vec<_> = models.iter().map(|model| model.id.as_str()).collect();
        Refusal::Malformed(format!(
            "Invalid model '{}' for {name}. Valid: {}",
            clip(id, 80),
            valid.join(", ")
        ))
    })
}
