//! `[targets.<name>]`, and its checks.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderName;
use serde::Deserialize;
use serde_json::Value;
use tollmesh_core::bad_request::quoted;
use tollmesh_core::guard::Guard;
use tollmesh_core::limits::Limits;
use tollmesh_core::metering::ModelList;
use tollmesh_core::money::Usd;
use tollmesh_core::outbound::headers::is_forwardable;
use tollmesh_core::outbound::{Origin, Schemes, UpstreamUrl};
use tollmesh_core::targets::{
    Catalog, Credential, CredentialLocation, ForwardedHeaders, Pattern, Reuse, Route, Router, Target,
};
use url::Host;

use super::fault::{Fault, fault, within};
use super::metering::{self, MeterKind};
use super::openapi;
use super::route::{self, RouteConfig};

pub type TargetsConfig = BTreeMap<String, TargetConfig>;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TargetConfig {
    pub base_url: String,
    /// At most one of these three says what the credential is.
    pub credential: Option<String>,
    pub credential_env: Option<String>,
    pub credential_file: Option<PathBuf>,
    /// At most one of these two says where it goes. Without either, it is a Bearer token.
    pub credential_header: Option<String>,
    pub credential_query: Option<String>,
    /// Only `content-type`, unless it is set.
    pub forward_headers: Option<Vec<String>>,
    /// Names at whose root it is served too.
    pub hosts: Vec<String>,
    /// A file whose operations become routes, beside those of `routes`.
    pub openapi: Option<PathBuf>,
    /// What its routes that are metered by tokens sell.
    pub models: ModelList,

    /// Each of these is a key of a route, and holds for every route that does not set it.
    pub method: String,
    pub path: String,
    pub price: Option<Usd>,
    pub price_parameter: Option<String>,
    pub price_min: Option<Usd>,
    pub price_max: Option<Usd>,
    pub meter: Option<MeterKind>,
    pub price_per_mb: Option<Usd>,
    #[serde(deserialize_with = "route::ttl")]
    pub ttl: Option<Duration>,
    #[serde(deserialize_with = "route::timeout")]
    pub timeout: Option<Duration>,
    #[serde(rename = "unsafe")]
    pub is_unsafe: Option<bool>,
    pub idempotent: Option<bool>,
    pub reuse: Option<Reuse>,
    pub description: Option<String>,
    pub input: Option<Value>,

    pub routes: Vec<RouteConfig>,
}

/// Reads the credentials, and checks all.
pub fn catalog(targets: &TargetsConfig, limits: &Limits) -> Result<Catalog, Fault> {
    let target = |(name, target): (&String, &TargetConfig)| {
        let table = format!("targets.{name}");
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        {
            return Err(fault(&table, "is not a name; expected letters, digits, dashes and underscores"));
        }
        target.target(name, limits).map(Arc::new).map_err(within(table))
    };
    let catalog = Catalog(targets.iter().map(target).collect::<Result<_, _>>()?);
    for target in &catalog.0 {
        let is_taken = |host: &&String| catalog.by_host(host).is_some_and(|first| first.name != target.name);
        if let Some(host) = target.hosts.iter().find(is_taken) {
            let key = format!("targets.{}.hosts", target.name);
            return Err(fault(&key, format!("lists {host}, which another target has too")));
        }
    }
    Ok(catalog)
}

impl TargetConfig {
    fn target(&self, name: &str, limits: &Limits) -> Result<Target, Fault> {
        let (origin, base) = self.base().ok_or_else(|| {
            let expected = "must be an http or https URL with a plain path, such as \
                            \"https://api.example.com/v1\", and no user info, query or fragment";
            fault("base_url", expected)
        })?;
        let credential = self.read_credential()?;
        let forwarded = self.forwarded(credential.as_ref())?;
        let (hosts, routes) = (self.hosts()?, Router::new(self.routes(&base, limits)?));
        Ok(Target { name: name.into(), origin, base, credential, forwarded, hosts, routes })
    }

    fn base(&self) -> Option<(Origin, Pattern)> {
        let text = Some(&self.base_url).filter(|text| !text.contains(['?', '#']))?;
        match UpstreamUrl::parse_exempting("base_url", text, Schemes::Http, Guard::default(), |_| true)
            .ok()?
        {
            (UpstreamUrl { origin, path, .. }, None) => Some((origin, Pattern::parse_base(path.path())?)),
            (_, Some(_user_info)) => None,
        }
    }

    fn forwarded(&self, credential: Option<&Credential>) -> Result<ForwardedHeaders, Fault> {
        let Some(listed) = &self.forward_headers else {
            return Ok(ForwardedHeaders { named: vec![http::header::CONTENT_TYPE], all: false });
        };
        let one = |text: &String| {
            let refuse = |why| Err(fault("forward_headers", format!("lists {}, which {why}", quoted(text))));
            let Ok(name) = HeaderName::try_from(text.trim()) else { return refuse("is not a header name") };
            match credential.map(|credential| &credential.location) {
                Some(CredentialLocation::Header(own, _)) if *own == name => refuse("carries the credential"),
                _ if !is_forwardable(name.as_str()) => {
                    refuse("is the gateway's own, or could reach another route")
                }
                _ => Ok(name),
            }
        };
        let (stars, names): (Vec<_>, Vec<_>) = listed.iter().partition(|text| text.trim() == "*");
        Ok(ForwardedHeaders {
            named: names.into_iter().map(one).collect::<Result<_, _>>()?,
            all: !stars.is_empty(),
        })
    }

    fn hosts(&self) -> Result<Vec<String>, Fault> {
        let one = |text: &String| match Host::parse(text.trim().trim_end_matches('.')) {
            Ok(Host::Domain(name)) if !name.contains('*') => Ok(name),
            _ => {
                let expected =
                    "expected a name such as \"api.example.com\", with no scheme, port or wildcard";
                Err(fault("hosts", format!("lists {}; {expected}", quoted(text))))
            }
        };
        self.hosts.iter().map(one).collect()
    }

    fn route_defaults(&self) -> RouteConfig {
        RouteConfig {
            method: self.method.clone(),
            path: self.path.clone(),
            price: self.price,
            price_parameter: self.price_parameter.clone(),
            price_min: self.price_min,
            price_max: self.price_max,
            meter: self.meter,
            price_per_mb: self.price_per_mb,
            ttl: self.ttl,
            timeout: self.timeout,
            is_unsafe: self.is_unsafe,
            idempotent: self.idempotent,
            reuse: self.reuse,
            description: self.description.clone(),
            input: self.input.clone(),
            ..RouteConfig::default()
        }
    }

    fn routes(&self, base: &Pattern, limits: &Limits) -> Result<Vec<Route>, Fault> {
        let (defaults, models) = (self.route_defaults(), Arc::new(self.models.clone()));
        let (mut routes, mut seen) = (Vec::new(), HashSet::new());
        for (config, number) in self.routes.iter().zip(1..) {
            let table = format!("routes.{number}");
            let route = config.inheriting(&defaults).route(&models, limits).map_err(within(table.clone()))?;
            metering::check_endpoint(&route, base).map_err(within(table.clone()))?;
            if !seen.insert((route.method.clone(), route.pattern.shape().to_lowercase())) {
                return Err(within(table)(fault("path", "repeats an earlier route")));
            }
            routes.push(route);
        }
        if let Some(file) = &self.openapi {
            let operations =
                openapi::operations(file, &base.to_string()).map_err(|words| fault("openapi", words))?;
            let imported =
                operations.iter().map(|config| config.inheriting(&defaults).route(&models, limits));
            add_imported(&mut routes, imported.collect::<Result<_, _>>()?);
        }
        if routes.is_empty() && !defaults.path.is_empty() {
            let route = defaults.route(&models, limits)?;
            metering::check_endpoint(&route, base)?;
            routes.push(route);
        }
        if routes.is_empty() {
            let words = "is empty; list some, name an openapi file, or set method = \"*\" and path = \"/*\"";
            return Err(fault("routes", words));
        }
        metering::check_rates(&routes, self.price_per_mb, &self.models)?;
        Ok(routes)
    }
}

/// A route that is listed by hand keeps its own terms, and takes only its description from the OpenAPI file.
fn add_imported(routes: &mut Vec<Route>, imported: Vec<Route>) {
    let key = |route: &Route| (route.method.clone(), route.pattern.shape());
    let mut known: HashMap<_, _> = routes.iter().map(key).zip(0..).collect();
    for route in imported {
        match known.get(&key(&route)) {
            Some(&index) => {
                let docs = &mut routes[index].docs;
                docs.description = docs.description.take().or(route.docs.description);
                docs.imported = route.docs.imported;
            }
            None if known.contains_key(&(None, route.pattern.shape())) => {}
            None => {
                known.insert(key(&route), routes.len());
                routes.push(route);
            }
        }
    }
}
