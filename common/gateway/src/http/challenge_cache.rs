//! Keeps the challenge for an ordinary request to `/proxy`, which is the same for every caller.

use parking_lot::RwLock;
use tollmesh_core::money::Price;
use tollmesh_payments::error::Unavailable;
use tollmesh_settlement::{Challenge, Charge, PaymentService};

#[derive(Default)]
pub(super) struct ChallengeCache(RwLock<Option<CachedChallenge>>);

struct CachedChallenge {
    offers_version: u64,
    resource: String,
    challenge: Challenge,
}

impl ChallengeCache {
    pub async fn get(
        &self,
        payments: &PaymentService,
        charge: &Charge<'_>,
        refusal: Option<&str>,
    ) -> Result<Challenge, Unavailable> {
        let is_cacheable = refusal.is_none() && charge.price == Price::Request;
        let offers_version = payments.offers_version();
        if is_cacheable
            && let Some(cached) = &*self.0.read()
            && cached.offers_version == offers_version
            && cached.resource == charge.resource
        {
            return Ok(cached.challenge.clone());
        }
        let challenge = Box::pin(payments.challenge(charge, refusal)).await?;
        if is_cacheable {
            let resource = charge.resource.to_owned();
            *self.0.write() =
                Some(CachedChallenge { offers_version, resource, challenge: challenge.clone() });
        }
        Ok(challenge)
    }
}
