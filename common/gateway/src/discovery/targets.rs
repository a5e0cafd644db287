//! The routes of the configured targets, as operations.

use serde_json::value::RawValue;
use serde_json::{Value, json};
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::targets::{Catalog, Pricing, Route, RouteMatch, Target};

use super::bazaar::takes_body;
use super::operation::{Operation, Success};
use crate::respond::dollars;

/// All but those that are known to be out of service.
pub(super) fn operations(catalog: &Catalog) -> Vec<Operation> {
    let routes = catalog.0.iter().flat_map(|target| target.routes.iter().map(move |route| (target, route)));
    routes
        .filter(|(_, route)| route.closed.is_none())
        .map(|(target, route)| operation(target, route))
        .collect()
}

pub(crate) fn summary(target: &Target, Route { method, pattern, docs, .. }: &Route) -> String {
    docs.description.clone().unwrap_or_else(|| format!("{method} {pattern} of {}", target.name))
}

pub(crate) fn extensions(route_match: &RouteMatch) -> &RawValue {
    let route = route_match.route();
    route.docs.extensions.get_or_init(|| operation(&route_match.target, route).write_extensions())
}

fn operation(target: &Target, route: &Route) -> Operation {
    let path = format!("/t/{}{}", target.name, route.pattern.template());
    let mut operation =
        Operation::ending_in(Success::Upstreams, route.method.clone(), &path, &summary(target, route));
    let location = if takes_body(&route.method) { &mut operation.body } else { &mut operation.query };
    location.clone_from(&route.docs.input);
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
