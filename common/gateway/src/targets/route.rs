//! `[[targets.<name>.routes]]`, and its checks.

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use serde::{Deserialize, Deserializer, de};
use serde_json::Value;
use tollmesh_core::bad_request::quoted;
use tollmesh_core::limits::Limits;
use tollmesh_core::metering::ModelList;
use tollmesh_core::money::Usd;
use tollmesh_core::request::TTL_DEFAULT;
use tollmesh_core::setting;
use tollmesh_core::targets::{ImportedDocs, Pattern, Pricing, Reuse, Route, RouteDocs};

use super::fault::{Fault, fault};
use super::metering::{self, MeterKind};
use super::schema::Inliner;

pub(super) const METHODS: [Method; 7] =
    [Method::GET, Method::HEAD, Method::POST, Method::PUT, Method::PATCH, Method::DELETE, Method::OPTIONS];
const STREAM_TIMEOUT: Duration = Duration::from_secs(600);
/// A relayed call holds no more memory as it goes on, and ends sooner than this if it falls silent.
const RELAY_TIMEOUT: Duration = Duration::from_secs(86_400);
/// An `upto` permit must outlast this, and a careful client signs nothing that lasts over an hour.
const METERED_TIMEOUT: Duration = Duration::from_secs(45 * 60);
const TTL_MAX: Duration = Duration::from_secs(86_400);

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RouteConfig {
    pub method: String,
    pub path: String,
    /// Zero makes it free.
    pub price: Option<Usd>,
    /// In place of `price`: the query parameter in which a caller names it, and its bounds.
    pub price_parameter: Option<String>,
    pub price_min: Option<Usd>,
    pub price_max: Option<Usd>,
    /// With one, the price is the ceiling of what a call is charged.
    pub meter: Option<MeterKind>,
    pub price_per_mb: Option<Usd>,
    #[serde(deserialize_with = "ttl")]
    pub ttl: Option<Duration>,
    #[serde(deserialize_with = "timeout")]
    pub timeout: Option<Duration>,
    /// By its method, unless it is set.
    #[serde(rename = "unsafe")]
    pub is_unsafe: Option<bool>,
    pub idempotent: Option<bool>,
    pub reuse: Option<Reuse>,
    /// Members of the JSON body, such as a session's id, that two payers must never share.
    pub payer_fields: Vec<String>,
    pub description: Option<String>,
    /// A JSON Schema, which is published and not enforced.
    pub input: Option<Value>,
    /// For a program that knows its upstream cannot serve it: callers get 503 with these words, and no
    /// challenge.
    #[serde(skip)]
    pub closed: Option<String>,
    /// From the target's OpenAPI file.
    #[serde(skip)]
    pub imported: ImportedDocs,
}

pub(super) fn timeout<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    setting::duration(deserializer).map(Some)
}

pub(super) fn ttl<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    let value = toml::Value::deserialize(deserializer)?;
    let is_zero = |text: &str| matches!(text.trim(), "0" | "0s" | "0S");
    if value.as_integer() == Some(0) || value.as_str().is_some_and(is_zero) {
        return Ok(Some(Duration::ZERO));
    }
    let ttl = setting::duration(value).ok().filter(|ttl| *ttl <= TTL_MAX);
    ttl.map(Some)
        .ok_or_else(|| de::Error::custom("expected 0, or a duration such as \"300s\" of at most a day"))
}

/// Whether it can stand in a query as it is.
pub(super) fn is_parameter_name(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

impl RouteConfig {
    pub fn new(method: &str, path: &str, price: Usd) -> Self {
        Self { method: method.into(), path: path.into(), price: Some(price), ..Self::default() }
    }

    /// One whose caller names the price, in the query parameter `name`.
    pub fn priced_by(method: &str, path: &str, name: &str, min: Usd, max: Usd) -> Self {
        let (price_parameter, price_min, price_max) = (Some(name.into()), Some(min), Some(max));
        Self { price: None, price_parameter, price_min, price_max, ..Self::new(method, path, min) }
    }

    /// Takes from `target` each key that it does not set, and that can apply to it.
    pub(super) fn inheriting(&self, target: &Self) -> Self {
        let mut route = self.clone();
        for (own, default) in [(&mut route.method, &target.method), (&mut route.path, &target.path)] {
            if own.is_empty() {
                own.clone_from(default);
            }
        }
        if route.price.is_none() {
            route.price = target.price.filter(|_| route.price_parameter.is_none());
        }
        if route.price.is_none() {
            route.price_parameter = route.price_parameter.or_else(|| target.price_parameter.clone());
            route.price_min = route.price_min.or(target.price_min);
            route.price_max = route.price_max.or(target.price_max);
        }
        route.is_unsafe = route.is_unsafe.or(target.is_unsafe);
        if route.price != Some(Usd::ZERO) {
            route.ttl = route.ttl.or(target.ttl);
            route.meter = route.meter.or(target.meter);
            route.price_per_mb =
                route.price_per_mb.or(target.price_per_mb.filter(|_| route.meter == Some(MeterKind::Bytes)));
            route.idempotent =
                route.idempotent.or(target.idempotent.filter(|_| route.is_unsafe != Some(false)));
        }
        route.timeout = route.timeout.or(target.timeout);
        route.reuse = route.reuse.or(target.reuse);
        route.description = route.description.or_else(|| target.description.clone());
        route.input = route.input.or_else(|| target.input.clone());
        route
    }

    pub(super) fn route(&self, models: &Arc<ModelList>, limits: &Limits) -> Result<Route, Fault> {
        let method = self.method()?;
        let pattern = Pattern::parse(self.path.trim()).map_err(|words| fault("path", words))?;
        let pricing = self.pricing()?;
        let (is_free, idempotent) = (pricing == Pricing::Fixed(Usd::ZERO), self.idempotent == Some(true));
        if is_free && self.ttl.is_some_and(|ttl| !ttl.is_zero()) {
            return Err(fault("ttl", "must be 0 on a free route, whose replies are not kept"));
        }
        if idempotent && (is_free || self.is_unsafe == Some(false)) {
            return Err(fault("idempotent", "is only for a route that is unsafe and has a price"));
        }
        if self.meter.is_some() && (is_free || idempotent) {
            return Err(fault(
                "meter",
                "is only for a route that has a price, as its ceiling, and is not idempotent",
            ));
        }
        let safe = self.is_unsafe.or(idempotent.then_some(true)).map(|is_unsafe| !is_unsafe);
        let may_be_safe = safe.unwrap_or_else(|| method.as_ref().is_none_or(Method::is_safe));
        // Under "none", a body can pass through unread.
        let is_read_for_one_payer = matches!(self.reuse, None | Some(Reuse::Payer));
        if !self.payer_fields.is_empty() && (is_free || may_be_safe || !is_read_for_one_payer) {
            return Err(fault(
                "payer_fields",
                "is only for a route that is unsafe, has a price, and has no reuse = \"all\" or \"none\"",
            ));
        }
        let usual_timeout = match self.reuse {
            // An idempotent route is not streamed, since a broken answer to it is replaced by the next.
            _ if idempotent => limits.upstream_timeout,
            Some(Reuse::None) if self.meter.is_some() => METERED_TIMEOUT,
            Some(Reuse::None) => RELAY_TIMEOUT,
            Some(Reuse::All | Reuse::Payer) | None => STREAM_TIMEOUT,
        };
        Ok(Route {
            safe,
            method,
            pattern,
            pricing,
            metering: metering::of_route(self.meter, self.price_per_mb, models)?,
            ttl: self.ttl.unwrap_or(if is_free { Duration::ZERO } else { TTL_DEFAULT }),
            timeout: self.timeout.unwrap_or(usual_timeout),
            idempotent,
            reuse: self.reuse,
            closed: self.closed.clone(),
            payer_fields: self.payer_fields.clone(),
            docs: self.docs()?,
        })
    }

    /// `None` for any method.
    fn method(&self) -> Result<Option<Method>, Fault> {
        let given = self.method.trim();
        match METHODS.into_iter().find(|method| given.eq_ignore_ascii_case(method.as_str())) {
            None if given != "*" => {
                let expected = "expected GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS or *";
                Err(fault("method", format!("is {}; {expected}", quoted(given))))
            }
            method => Ok(method),
        }
    }

    fn docs(&self) -> Result<RouteDocs, Fault> {
        let is_schema = |input: &Value| {
            let is_absent_or = |key, is_right: fn(&Value) -> bool| input.get(key).is_none_or(is_right);
            input["type"] == "object"
                && is_absent_or("properties", Value::is_object)
                && is_absent_or("required", Value::is_array)
                && is_absent_or("examples", |examples| examples[0].is_object())
        };
        if !self.input.as_ref().is_none_or(is_schema) {
            let example = r#"{ type = "object", properties = { q = { type = "string" } } }"#;
            return Err(fault("input", format!("must be the JSON Schema of an object, such as {example}")));
        }
        Ok(RouteDocs {
            description: self.description.clone(),
            input: self.input.as_ref().map(Inliner::standalone),
            imported: self.imported.clone(),
            ..RouteDocs::default()
        })
    }

    fn pricing(&self) -> Result<Pricing, Fault> {
        match (self.price, self.price_parameter.as_deref().map(str::trim), self.price_min, self.price_max) {
            (Some(price), None, None, None) => Ok(Pricing::Fixed(price)),
            (Some(_), ..) => {
                Err(fault("price", "cannot be set with price_parameter, price_min or price_max"))
            }
            (None, None, ..) => {
                Err(fault("price", "is missing; expected dollars, 0 for free, or price_parameter"))
            }
            (None, Some(name), ..) if !is_parameter_name(name) => {
                Err(fault("price_parameter", "must be a name such as \"usd\""))
            }
            (None, Some(_), None | Some(Usd::ZERO), _) => Err(fault("price_min", "must be set, and above 0")),
            (None, Some(name), Some(min), Some(max)) if min <= max => {
                Ok(Pricing::Parameter { name: name.into(), min, max })
            }
            (None, Some(_), ..) => Err(fault("price_max", "must be set, and at least price_min")),
        }
    }
}
