//! A request's unchecked credentials, and the caller that they identify once they are checked.

use std::net::Ipv4Addr;
use std::sync::Arc;
use tollmesh_core::shares::CallerId;

use http::header::AUTHORIZATION;
use http::request::Parts;
use tollmesh_core::money::Usd;
use tollmesh_program::Peer;

use super::account::{Account, ModelConfig};
use super::keys::{ApiKey, KeyKind};
use super::plans::Plan;
use crate::error::{ApiError, MISSING_CREDENTIAL};
use crate::record::{Dialect, Owner};

/// What a request says about its caller. None of it has been checked yet.
#[derive(Clone)]
pub struct Credentials {
    /// The token in the `Authorization` header. It is an empty string if the header is malformed, so that the
    /// request is refused and not treated as anonymous.
    pub(super) token: Option<String>,
    pub(super) peer: Peer,
    /// The `x-tollmesh-paid-usd` header. It counts only together with the service key.
    pub(super) paid: Option<Usd>,
    /// The `x-tollmesh-run` header: the id of the gateway's run that made this request.
    pub run: Option<String>,
}

impl Credentials {
    pub fn of(parts: &Parts) -> Self {
        let text =
            |name: &str| parts.headers.get(name).map(|value| value.to_str().unwrap_or_default().trim());
        let token = text(AUTHORIZATION.as_str()).filter(|value| !value.is_empty()).map(|value| {
            let (scheme, token) = value.split_once([' ', '\t']).unwrap_or_default();
            let is_known = ["bearer", "apikey"].iter().any(|known| scheme.eq_ignore_ascii_case(known));
            if is_known { token.trim().to_owned() } else { String::new() }
        });
        Self {
            token,
            peer: parts.extensions.get().copied().unwrap_or(Peer(Ipv4Addr::LOCALHOST.into())),
            paid: text("x-tollmesh-paid-usd").and_then(|paid| paid.parse().ok()),
            run: text("x-tollmesh-run").filter(|run| !run.is_empty()).map(str::to_owned),
        }
    }

    /// Handles Dissensus's `apiKey` field, which exists because a browser's `EventSource` cannot send
    /// headers. One of this server's keys becomes the credential. Anything else is taken to be the caller's
    /// key for a model provider, and is returned.
    pub fn take_api_key(&mut self, api_key: Option<String>) -> Option<String> {
        match api_key {
            Some(key) if KeyKind::of(key.trim()).is_some() => {
                self.token.get_or_insert_with(|| key.trim().to_owned());
                None
            }
            other => other,
        }
    }
}

/// An identified caller, and the plan that applies to it.
#[derive(Clone)]
pub struct Caller {
    pub(super) identity: Identity,
    pub(super) plan: Arc<Plan>,
}

#[derive(Clone)]
pub(super) enum Identity {
    Anonymous(Peer),
    /// A gateway with the service key, and the amount that it says its buyer paid.
    Service(Option<Usd>),
    /// An account, and the API key that it used. It has no key if it used a session token.
    Account(Arc<Account>, Option<Arc<ApiKey>>),
}

impl Caller {
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    pub fn owner(&self) -> Owner {
        match &self.identity {
            Identity::Anonymous(_) => Owner::Anonymous,
            Identity::Service(_) => Owner::Service,
            Identity::Account(account, _) => Owner::Account(account.id.clone()),
        }
    }

    /// Whether the caller is a gateway. A gateway's debates are private, and their `sessionId` is ignored.
    pub fn is_service(&self) -> bool {
        matches!(self.identity, Identity::Service(_))
    }

    pub fn is_anonymous(&self) -> bool {
        matches!(self.identity, Identity::Anonymous(_))
    }

    /// What a gateway's buyer paid, which is the most that its debate may cost.
    pub fn paid(&self) -> Option<Usd> {
        if let Identity::Service(paid) = self.identity { paid } else { None }
    }

    /// The DebateTalk panel that the account saved, if it saved one.
    pub fn model_config(&self) -> Option<&ModelConfig> {
        if let Identity::Account(account, _) = &self.identity { account.model_config.as_ref() } else { None }
    }

    /// Returns the caller's account for a route that manages it. Such a route needs a session token, except
    /// that Consensable's also accept a Consensable key.
    pub fn account(&self, dialect: Dialect) -> Result<&Account, ApiError> {
        let is_consensable = dialect == Dialect::Consensable;
        match &self.identity {
            Identity::Anonymous(_) => Err(MISSING_CREDENTIAL),
            Identity::Account(account, None) => Ok(account),
            Identity::Account(account, Some(key)) if is_consensable && key.kind == KeyKind::Consensable => {
                Ok(account)
            }
            _ if is_consensable => {
                Err(ApiError::Forbidden("This route takes a cnsk_ key or a session token"))
            }
            _ => Err(ApiError::Forbidden("This route takes a session token, not an API key")),
        }
    }

    /// Whose share of each limit it uses. All of an account's keys have one share.
    pub fn id(&self) -> CallerId {
        match &self.identity {
            Identity::Anonymous(peer) => peer.caller(),
            Identity::Service(_) | Identity::Account(..) => CallerId::of(self.owner()),
        }
    }

    /// What the caller's requests are counted under: its API key, or else its account, or else its address. A
    /// gateway is not counted.
    pub(super) fn rate_limit_key(&self) -> Option<String> {
        match &self.identity {
            Identity::Anonymous(peer) => Some(peer.subscriber().to_string()),
            Identity::Service(_) => None,
            Identity::Account(account, key) => Some(key.as_ref().map_or(&account.id, |key| &key.id).clone()),
        }
    }
}
