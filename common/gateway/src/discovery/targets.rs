//! The routes of the configured targets, as operations.

use serde_json::value::RawValue;
use serde_json::{Value, json};
use tollmesh_core::money::Usd;
use tollmesh_core::targets::{Booking, Catalog, Listing, Pricing, Route};
use tollmesh_payments::Price;

use super::Operation;
use super::bazaar::takes_body;
use super::operation::Success;
use crate::http::dollars;

/// All but those that are known to be out of service.
pub(super) fn operations(catalog: &Catalog) -> Vec<Operation> {
    let routes =
        catalog.0.iter().flat_map(|listing| listing.routes.iter().map(move |route| (listing, route)));
    routes
        .filter(|(_, route)| route.closed.is_none())
        .map(|(listing, route)| operation(listing, route))
        .collect()
}

pub(crate) fn summary(listing: &Listing, Route { method, pattern, about, .. }: &Route) -> String {
    about.description.clone().unwrap_or_else(|| format!("{method} {pattern} of {}", listing.name))
}

pub(crate) fn extensions(booking: &Booking) -> &RawValue {
    let route = booking.route();
    route.about.extensions.get_or_init(|| operation(&booking.listing, route).write_extensions())
}

fn operation(listing: &Listing, route: &Route) -> Operation {
    let path = format!("/t/{}{}", listing.name, route.pattern.template());
    let mut operation =
        Operation::ending_in(Success::Upstreams, route.method.clone(), &path, &summary(listing, route));
    let place = if takes_body(&route.method) { &mut operation.body } else { &mut operation.query };
    place.clone_from(&route.about.input);
    let bounds = match &route.pricing {
        Pricing::Fixed(Usd::ZERO) => return operation,
        Pricing::Fixed(price) => [*price; 2],
        Pricing::Parameter { name, min, max } => {
            require_price(operation.query.get_or_insert_with(|| json!({"type": "object"})), name, *min, *max);
            [*min, *max]
        }
    };
    operation.costing(move |_| bounds.map(Price::Usd))
}

fn require_price(query: &mut Value, name: &str, min: Usd, max: Usd) {
    let mut required = query["required"].as_array().cloned().unwrap_or_default();
    required.retain(|other| other != name);
    if required.is_empty() || query["examples"][0].is_object() {
        let mut example = query["examples"][0].as_object().cloned().unwrap_or_default();
        example.insert(name.into(), dollars(min));
        query["examples"] = json!([example]);
    }
    required.push(name.into());
    query["required"] = required.into();
    query["properties"][name] = json!({"type": "number", "minimum": dollars(min), "maximum": dollars(max), "description": "Dollars to pay"});
}
