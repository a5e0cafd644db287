//! Checks a request's credentials, and finds out who is calling.

use std::sync::Arc;

use super::caller::{Caller, Credentials, Identity};
use super::keys::{ApiKeys, KeyKind};
use super::plans::{ANONYMOUS, NO_LIMITS, Plans};
use super::sessions::Sessions;
use crate::error::{ApiError, MISSING_CREDENTIAL};
use crate::ids::fingerprint;

pub struct Authenticator {
    pub(super) service_key: Option<String>,
    pub(super) plans: Plans,
    pub(super) sessions: Arc<Sessions>,
    pub(super) keys: Arc<ApiKeys>,
}

impl Authenticator {
    /// Returns a caller that is known only by its address.
    pub fn anonymous(&self, credentials: &Credentials) -> Caller {
        Caller { identity: Identity::Anonymous(credentials.peer), plan: self.plans.get(ANONYMOUS) }
    }

    /// Compares fingerprints and not the keys themselves, so that timing reveals nothing about the service
    /// key.
    fn is_service_key(&self, token: &str) -> bool {
        self.service_key.as_ref().is_some_and(|key| fingerprint(key) == fingerprint(token))
    }

    /// Identifies the caller by the service key, an API key or a session token. Any credential of an account
    /// works in every dialect. An invalid one is refused even if the caller `may_be_anonymous`.
    pub async fn identify(
        &self,
        credentials: &Credentials,
        may_be_anonymous: bool,
    ) -> Result<Caller, ApiError> {
        let Some(token) = &credentials.token else {
            return if may_be_anonymous { Ok(self.anonymous(credentials)) } else { Err(MISSING_CREDENTIAL) };
        };
        if self.is_service_key(token) {
            return Ok(Caller { identity: Identity::Service(credentials.paid), plan: Arc::new(NO_LIMITS) });
        }
        let (account, key) = match KeyKind::of(token) {
            Some(_) => {
                self.keys.authenticate(token).await.map(|(account, key)| (account, Some(Arc::new(key))))?
            }
            None => (self.sessions.authenticate(token).await?, None),
        };
        account.check_enabled()?;
        let plan = self.plans.get(&account.plan);
        if let Some(key) = &key {
            key.kind.check_allowed(&plan)?;
        }
        Ok(Caller { identity: Identity::Account(Arc::new(account), key), plan })
    }
}
