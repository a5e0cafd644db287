//! The keys `meter`, `price_per_mb` and `models`, and their checks.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, de};
use tollmesh_core::metering::{Metering, ModelApi, ModelList};
use tollmesh_core::money::Usd;
use tollmesh_core::targets::{Pattern, Route};

use super::fault::{Fault, fault};

/// The `meter` setting of a target or a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MeterKind {
    Tokens(ModelApi),
    Bytes,
    Header,
}

impl<'de> Deserialize<'de> for MeterKind {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let word = String::deserialize(deserializer)?;
        match word.trim().to_ascii_lowercase().as_str() {
            "openai" => Ok(Self::Tokens(ModelApi::Openai)),
            "anthropic" => Ok(Self::Tokens(ModelApi::Anthropic)),
            "bytes" => Ok(Self::Bytes),
            "header" => Ok(Self::Header),
            _ => Err(de::Error::invalid_value(
                de::Unexpected::Str(&word),
                &r#""openai", "anthropic", "bytes" or "header""#,
            )),
        }
    }
}

/// One route's meter, with its rates.
pub(super) fn of_route(
    kind: Option<MeterKind>,
    price_per_mb: Option<Usd>,
    models: &Arc<ModelList>,
) -> Result<Option<Metering>, Fault> {
    match (kind, price_per_mb) {
        (Some(MeterKind::Bytes), None | Some(Usd::ZERO)) => {
            Err(fault("price_per_mb", "must be set, and above 0, on a route with meter = \"bytes\""))
        }
        (Some(MeterKind::Bytes), Some(price_per_mb)) => Ok(Some(Metering::Bytes { price_per_mb })),
        (_, Some(_)) => Err(fault("price_per_mb", "is only for a route with meter = \"bytes\"")),
        (Some(MeterKind::Tokens(_)), None) if models.is_empty() => Err(fault(
            "meter",
            "needs the prices of a model; add [targets.NAME.models.MODEL], with input_price and output_price",
        )),
        (Some(MeterKind::Tokens(api)), None) => Ok(Some(Metering::Tokens(api, models.clone()))),
        (Some(MeterKind::Header), None) => Ok(Some(Metering::Header)),
        (None, None) => Ok(None),
    }
}

/// Refuses a route that is metered by tokens, if every call to it would get 400.
pub(super) fn check_endpoint(route: &Route, base: &Pattern) -> Result<(), Fault> {
    let Some(api) = route.model_api() else { return Ok(()) };
    let path = format!("{base}{}", route.pattern);
    let is_open_ended = path.ends_with('*') || route.pattern.template().ends_with('}');
    let may_be_endpoint = is_open_ended || api.path_endings().any(|ending| path.ends_with(ending));
    if may_be_endpoint && route.method.as_ref().is_none_or(|method| method == http::Method::POST) {
        return Ok(());
    }
    let endings = api.path_endings().collect::<Vec<_>>().join(" or ");
    Err(fault(
        "path",
        format!("cannot be metered by tokens; expected a POST to a path that ends in {endings}"),
    ))
}

/// Refuses rates that no route uses, since their author expects calls to be charged by them.
pub(super) fn check_rates(
    routes: &[Route],
    price_per_mb: Option<Usd>,
    models: &ModelList,
) -> Result<(), Fault> {
    if !models.is_empty() && routes.iter().all(|route| route.model_api().is_none()) {
        return Err(fault(
            "models",
            "needs a route with a price, and with meter = \"openai\" or \"anthropic\"",
        ));
    }
    let counts_bytes = |route: &Route| matches!(route.metering, Some(Metering::Bytes { .. }));
    if price_per_mb.is_some() && !routes.iter().any(counts_bytes) {
        return Err(fault("price_per_mb", "needs a route with a price, and with meter = \"bytes\""));
    }
    match models.iter().find(|(_, model)| model.default_output_tokens == 0) {
        Some((name, _)) => Err(fault(&format!("models.{name}.default_output_tokens"), "must be above 0")),
        None => Ok(()),
    }
}
