//! What a challenge offers, on every network.

use std::sync::atomic::Ordering;

use futures_util::future::join_all;
use tollmesh_core::money::{Price, Usd};
use tollmesh_payments::error::Unavailable;
use tollmesh_payments::wire::{Requirements, Resource};

use super::PaymentService;
use crate::challenge::{Challenge, Charge, Schemes, Standing, requirements};
use crate::pricing::Due;
use crate::scheme::Support;

impl PaymentService {
    /// Changes whenever challenges do. Read it before making a challenge that is to be cached.
    pub fn offers_version(&self) -> u64 {
        self.offers_version.load(Ordering::Acquire)
            + self.rails.iter().map(|rail| rail.pricing.version()).sum::<u64>()
    }

    /// `refusal` says why the caller's last payment was no good.
    pub async fn challenge(
        &self,
        charge: &Charge<'_>,
        refusal: Option<&str>,
    ) -> Result<Challenge, Unavailable> {
        self.challenge_for(charge, refusal, &Standing::default()).await
    }

    /// The same, for a challenge that depends on what the journal holds.
    pub async fn challenge_for(
        &self,
        charge: &Charge<'_>,
        refusal: Option<&str>,
        standing: &Standing,
    ) -> Result<Challenge, Unavailable> {
        if let Ok(challenge) = self.challenge_now(charge, refusal, standing) {
            return Ok(challenge);
        }
        join_all(self.rails.iter().map(|rail| rail.handler.ask_support())).await;
        self.challenge_now(charge, refusal, standing)
    }

    fn challenge_now(
        &self,
        charge: &Charge<'_>,
        refusal: Option<&str>,
        standing: &Standing,
    ) -> Result<Challenge, Unavailable> {
        let mut offers = Vec::new();
        let mut first_error = None;
        let rails = || self.rails.iter().filter(|rail| charge.is_offered_on(&rail.network));
        for rail in rails().filter(|rail| rail.has_exact && charge.schemes != Schemes::Channel) {
            let Some(Due { amount, .. }) = rail.pricing.due(charge.price) else {
                continue;
            };
            match rail.handler.support() {
                Support::Offered(offer) => offers.push((rail, amount.to_string(), offer)),
                Support::Unknown(why) | Support::Unsupported(why) => first_error = first_error.or(Some(why)),
            }
        }
        let others = rails()
            .flat_map(|rail| rail.other_offers(charge, standing).into_iter().map(move |offer| (rail, offer)));
        let others: Vec<_> = others.map(|(rail, offer)| (rail, offer.1.to_string(), offer)).collect();
        if offers.is_empty() && others.is_empty() {
            return Err(first_error
                .unwrap_or_else(|| Unavailable("no configured network can pay for this".to_owned())));
        }
        let accepts: Vec<_> = offers
            .iter()
            .map(|(rail, amount, offer)| requirements(rail.scheme.name, &rail.network, amount, &offer.extra))
            .chain(others.iter().map(|(rail, amount, (scheme, _, seconds, extra))| Requirements {
                max_timeout_seconds: *seconds,
                ..requirements(scheme, &rail.network, amount, extra)
            }))
            .collect();
        let extensions = charge.extensions.filter(|_| self.has_bazaar);
        Ok(Challenge::new(&accepts, &Resource::new(charge.resource, charge.description), extensions, refusal))
    }

    /// What `price` comes to on each network, with its fee or its minimum charge.
    pub fn charges(&self, price: Price) -> Vec<Usd> {
        self.rails.iter().filter_map(|rail| Some(rail.pricing.due(price)?.usd)).collect()
    }

    /// The smallest amount that can be sold for `charge` with its fee included, on any network.
    pub fn least_inclusive(&self, charge: &Charge<'_>) -> Usd {
        let rails = self.rails.iter().filter(|rail| charge.is_offered_on(&rail.network));
        rails.map(|rail| rail.pricing.least_inclusive()).min().unwrap_or_default()
    }
}
