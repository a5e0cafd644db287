//! What the dashboard reads, and who may see it.

use std::sync::Arc;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use tollmesh_core::digest::Hasher;

use super::income::Income;
use super::traffic::Traffic;
use crate::admin::AdminState;
use crate::error::ApiError;
use crate::status::Status;

pub(crate) struct Dashboard {
    pub(super) status: Arc<Status>,
    pub(super) admin: Arc<AdminState>,
    pub(super) traffic: Arc<Traffic>,
    pub(super) income: Income,
    /// See `AdminConfig::public_totals`.
    pub(super) public_totals: Option<bool>,
}

/// What a caller may see. Each includes those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Access {
    Traffic,
    /// Sums of money that name no payer.
    Totals,
    Operator,
}

impl Access {
    pub fn require(self, needed: Self) -> Result<(), ApiError> {
        if self >= needed { Ok(()) } else { Err(ApiError::NotAdmin) }
    }
}

impl Dashboard {
    /// Begins to sample traffic.
    pub fn start(status: Arc<Status>, admin: Arc<AdminState>, public_totals: Option<bool>) -> Arc<Self> {
        let traffic = Arc::<Traffic>::default();
        tokio::spawn(traffic.clone().keep_sampling(status.clone()));
        Arc::new(Self { status, admin, traffic, income: Income::default(), public_totals })
    }

    pub(super) fn has_token(&self, headers: &HeaderMap) -> bool {
        let header = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.trim().split_once(' '));
        let given = header
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .map_or("", |(_, token)| token.trim());
        // Digests are compared, so that the time taken says nothing of the token.
        let digest = |token: &str| Hasher::new("token").part(token).finish();
        digest(given) == digest(&self.admin.token)
    }

    /// A wrong token is refused, so that nobody loses the money figures unnoticed.
    pub(super) fn access(&self, headers: &HeaderMap) -> Result<Access, ApiError> {
        match self.public_totals {
            _ if self.has_token(headers) => Ok(Access::Operator),
            _ if headers.contains_key(AUTHORIZATION) => Err(ApiError::NotAdmin),
            None => Ok(Access::Traffic),
            Some(true) => Ok(Access::Totals),
            Some(false) => Err(ApiError::NotAdmin),
        }
    }
}
