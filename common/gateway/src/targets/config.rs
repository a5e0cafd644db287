//! `[targets.<name>]`, and its checks.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use http::HeaderName;
use serde::Deserialize;
use tollmesh_core::bad_request::quoted;
use tollmesh_core::guard::Guard;
use tollmesh_core::limits::Limits;
use tollmesh_core::outbound::headers::is_forwardable;
use tollmesh_core::outbound::{Origin, Schemes, UpstreamUrl};
use tollmesh_core::targets::{Catalog, Credential, CredentialLocation, Pattern, Reuse, Route, Target};

use super::RouteConfig;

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
    /// Who gets the replies of routes that do not say.
    pub reuse: Option<Reuse>,
    pub routes: Vec<RouteConfig>,
}

/// A dotted key, and words that read on from it.
pub type Fault = (String, String);

pub(super) fn fault(key: &str, words: impl Into<String>) -> Fault {
    (key.into(), words.into())
}

fn within(table: String) -> impl FnOnce(Fault) -> Fault {
    move |(key, words)| (format!("{table}.{key}"), words)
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
    targets.iter().map(target).collect::<Result<_, _>>().map(Catalog)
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
        Ok(Target { name: name.into(), origin, base, credential, forwarded, routes: self.routes(limits)? })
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

    fn forwarded(&self, credential: Option<&Credential>) -> Result<Vec<HeaderName>, Fault> {
        let Some(listed) = &self.forward_headers else { return Ok(vec![http::header::CONTENT_TYPE]) };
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
        listed.iter().map(one).collect()
    }

    fn routes(&self, limits: &Limits) -> Result<Vec<Route>, Fault> {
        if self.routes.is_empty() {
            return Err(fault("routes", "is empty; a target serves only the routes that it lists"));
        }
        let mut routes: Vec<Route> = Vec::new();
        for (index, config) in self.routes.iter().enumerate() {
            let table = format!("routes.{}", index + 1);
            let route = config.route(limits, self.reuse).map_err(within(table.clone()))?;
            if routes
                .iter()
                .any(|other| other.method == route.method && other.pattern.is_like(&route.pattern))
            {
                return Err(within(table)(fault("path", "repeats an earlier route")));
            }
            routes.push(route);
        }
        Ok(routes)
    }
}
