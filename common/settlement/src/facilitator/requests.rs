//! Asking a facilitator about the schemes that work through x402's own contracts.

use serde_json::Value;
use tollmesh_core::payment::Settlement;
use tollmesh_payments::error::VerifyError;
use tollmesh_payments::network::{Network, network_id};
use tollmesh_payments::wire::Extra;

use super::endpoint::{Facilitator, Route};
use super::verdict;
use crate::scheme::{Attempt, unknown};

impl Facilitator {
    /// The `extra` with which it lists a scheme on a network. `None` if it does not, or has not answered yet.
    pub fn listing(&self, scheme: &str, network: &Network) -> Option<Extra> {
        let kinds = self.kinds().ok()?;
        let kind =
            kinds.iter().find(|kind| kind.scheme == scheme && network_id(&kind.network) == network.id())?;
        Some(kind.extra.clone().unwrap_or_default())
    }

    pub async fn verify_request(&self, request: &Value) -> Result<(), VerifyError> {
        let (status, body) =
            self.post(Route::Verify, request.to_string().into()).await.map_err(|failure| failure.reason)?;
        verdict::verification(status, &body)
    }

    pub async fn settle_request(&self, request: &Value) -> Settlement {
        match self.post(Route::Settle, request.to_string().into()).await {
            Ok((status, body)) => verdict::settlement(status, &body, Attempt::First),
            Err(failure) if failure.reached_nobody => Attempt::First.unsent(failure.reason),
            Err(failure) => unknown(failure.reason),
        }
    }
}
