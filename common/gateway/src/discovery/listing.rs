//! What a gateway sells, for people to read.

use http::Method;
use tollmesh_core::money::Usd;

use super::openapi::Publisher;
use super::operation::Operation;
use super::targets;

pub(crate) struct Listing {
    pub method: Method,
    /// With parameters in braces.
    pub path: String,
    /// The path with examples for its query, or else the path as it is.
    pub example: String,
    /// A JSON body, if the route's description has an example.
    pub example_body: Option<String>,
    pub summary: String,
    /// The least and the most that a call costs, on any network.
    pub prices: [Usd; 2],
}

impl Listing {
    fn of(publisher: &Publisher, operation: &Operation) -> Self {
        let [least, most] = operation.cost.as_ref().map_or_else(Default::default, |cost| {
            cost(&publisher.sessions).map(|price| publisher.payments.charges(price))
        });
        Self {
            method: operation.method.clone(),
            path: operation.path.clone(),
            example: operation.probe().unwrap_or_else(|| operation.path.clone()),
            example_body: operation.body.as_ref().and_then(|body| Some(body["examples"].get(0)?.to_string())),
            summary: operation.summary.clone(),
            prices: [least.into_iter().min(), most.into_iter().max()].map(Option::unwrap_or_default),
        }
    }
}

impl Publisher {
    /// The first `limit` of the targets' routes.
    pub fn target_listings(&self, limit: usize) -> Vec<Listing> {
        let sold = self.catalog.with(|catalog| catalog.0.clone());
        targets::operations(&sold).take(limit).map(|operation| Listing::of(self, &operation)).collect()
    }

    /// One of the gateway's own routes.
    pub fn listing(&self, operation: &Operation) -> Listing {
        Listing::of(self, operation)
    }
}
