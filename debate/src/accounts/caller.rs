//! From a request's headers to who is calling.

use std::net::Ipv4Addr;
use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::request::Parts;
use tollmesh_core::money::Usd;
use tollmesh_program::Peer;

use super::account::Account;
use super::keys::{Key, KeyKind};
use super::plans::{ANONYMOUS, NO_LIMITS};
use super::{Accounts, ModelConfig, Plan, Refusal, fingerprint};
use crate::record::{Dialect, Owner};

/// What a request says of its caller, not yet checked.
#[derive(Clone)]
pub struct Credentials {
    /// Empty if there is an `Authorization` header that holds none.
    pub(super) token: Option<String>,
    pub(super) peer: Peer,
    pub(super) paid: Option<Usd>,
    pub(super) run: Option<String>,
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

    /// For Dissensus's `apiKey`, since `EventSource` sends no headers. One of this server's keys becomes
    /// the credential. Any other is the caller's model provider's, and is handed back.
    pub fn absorb(&mut self, api_key: Option<String>) -> Option<String> {
        match api_key {
            Some(key) if KeyKind::of(key.trim()).is_some() => {
                self.token.get_or_insert_with(|| key.trim().to_owned());
                None
            }
            other => other,
        }
    }
}

#[derive(Clone)]
pub struct Caller {
    pub(super) who: Who,
    pub(super) plan: Arc<Plan>,
}

#[derive(Clone)]
pub(super) enum Who {
    Anonymous(Peer),
    /// A gateway, and what it says that its buyer paid.
    Service(Option<Usd>),
    /// With no key, it has a session.
    Member(Arc<Account>, Option<Arc<Key>>),
}

impl Caller {
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    pub fn owner(&self) -> Owner {
        match &self.who {
            Who::Anonymous(_) => Owner::Anonymous,
            Who::Service(_) => Owner::Service,
            Who::Member(account, _) => Owner::Account(account.id.clone()),
        }
    }

    /// A gateway's debates are private: they stay out of `recentTopics`, and `sessionId` is ignored.
    pub fn is_service(&self) -> bool {
        matches!(self.who, Who::Service(_))
    }

    pub fn is_anonymous(&self) -> bool {
        matches!(self.who, Who::Anonymous(_))
    }

    /// What a gateway's buyer paid, which is the most that its debate may cost.
    pub fn paid(&self) -> Option<Usd> {
        if let Who::Service(paid) = self.who { paid } else { None }
    }

    /// The DebateTalk panel that the account saved, if it saved one.
    pub fn model_config(&self) -> Option<&ModelConfig> {
        if let Who::Member(account, _) = &self.who { account.model_config.as_ref() } else { None }
    }

    /// The account, on a route that manages it. That takes a session, or in Consensable one of its keys.
    pub fn account(&self, dialect: Dialect) -> Result<&Account, Refusal> {
        let is_consensable = dialect == Dialect::Consensable;
        match &self.who {
            Who::Anonymous(_) => Err(MISSING),
            Who::Member(account, None) => Ok(account),
            Who::Member(account, Some(key)) if is_consensable && key.kind == KeyKind::Consensable => {
                Ok(account)
            }
            _ if is_consensable => Err(Refusal::Forbidden("This route takes a cnsk_ key or a session token")),
            _ => Err(Refusal::Forbidden("This route takes a session token, not an API key")),
        }
    }

    pub(super) fn counted_as(&self) -> Option<String> {
        match &self.who {
            Who::Anonymous(peer) => Some(peer.subscriber().to_string()),
            Who::Service(_) => None,
            Who::Member(account, key) => Some(key.as_ref().map_or(&account.id, |key| &key.id).clone()),
        }
    }
}

pub(super) const MISSING: Refusal =
    Refusal::Unauthorized("A credential is required: send Authorization: Bearer <API key or session token>");
pub(super) const UNKNOWN: Refusal = Refusal::Unauthorized("The API key or session token is not valid");

impl Accounts {
    /// The caller as its address alone.
    pub fn stranger(&self, credentials: &Credentials) -> Caller {
        Caller { who: Who::Anonymous(credentials.peer), plan: self.plans.get(ANONYMOUS) }
    }

    /// Whether `token` is the service key. Fingerprints are compared, so that the time taken says nothing.
    fn is_service_key(&self, token: &str) -> bool {
        self.config.service_key.as_ref().is_some_and(|key| fingerprint(key) == fingerprint(token))
    }

    /// Any of an account's credentials runs debates in any dialect. A wrong one is refused even where a
    /// caller `may_be_anonymous`.
    pub async fn identify(
        &self,
        credentials: &Credentials,
        may_be_anonymous: bool,
    ) -> Result<Caller, Refusal> {
        let Some(token) = &credentials.token else {
            return if may_be_anonymous { Ok(self.stranger(credentials)) } else { Err(MISSING) };
        };
        if self.is_service_key(token) {
            return Ok(Caller { who: Who::Service(credentials.paid), plan: Arc::new(NO_LIMITS) });
        }
        let (account, key) = match KeyKind::of(token) {
            Some(_) => self.use_key(token).await.map(|(account, key)| (account, Some(Arc::new(key))))?,
            None => (self.use_session(token).await?, None),
        };
        account.check_enabled()?;
        let plan = self.plans.get(&account.plan);
        if let Some(key) = &key {
            key.kind.check_allowed(&plan)?;
        }
        Ok(Caller { who: Who::Member(Arc::new(account), key), plan })
    }
}
