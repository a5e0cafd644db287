//! The routes of the configured targets, as operations.

use std::sync::{Arc, LazyLock};

use http::Method;
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::targets::{ImportedDocs, Pricing, Route, RouteMatch, Schema, Target};

use super::bazaar::takes_body;
use super::operation::{Operation, Success};
use crate::respond::dollars;

/// What `method = "*"` is described as.
const USUAL_METHODS: [Method; 5] = [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
/// A challenge that is too long goes without all its extensions, so a longer entry gives way to the others.
const BAZAAR_BYTES_MAX: usize = 1200;

/// The `extensions` of a route whose retries can be known by a `payment-identifier`.
static PAYMENT_IDENTIFIER: LazyLock<(Value, Box<RawValue>)> = LazyLock::new(|| {
    let schema = json!({
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "type": "object",
        "properties": {"required": {"type": "boolean"}, "id": {"type": "string", "minLength": 16, "maxLength": 128}},
        "required": ["required"],
    });
    let extensions = json!({"payment-identifier": {"info": {"required": false}, "schema": schema}});
    let written = to_raw_value(&extensions).expect("a value can be written");
    (extensions, written)
});

/// All but those that are known to be out of service. Of two on one method and path, the later one holds.
pub(super) fn operations(targets: &[Arc<Target>]) -> impl Iterator<Item = Operation> {
    let routes =
        targets.iter().flat_map(|target| target.routes.all().iter().map(move |route| (target, route)));
    let mut routes: Vec<_> = routes.filter(|(_, route)| route.closed.is_none()).collect();
    routes.sort_by_key(|(_, route)| route.method.is_some());
    routes.into_iter().flat_map(|(target, route)| {
        let methods = route.method.clone().map_or(USUAL_METHODS.to_vec(), |method| vec![method]);
        methods.into_iter().map(move |method| operation(target, route, method))
    })
}

pub(crate) fn summary(target: &Target, route: &Route) -> String {
    let usual = || format!("{} {} of {}", route.method_name(), route.pattern, target.name);
    route.docs.description.clone().unwrap_or_else(usual)
}

/// What a route's challenge declares. Only a call that `may_be_listed` in a directory gets a `bazaar` entry.
pub(crate) fn extensions(route_match: &RouteMatch, may_be_listed: bool) -> Option<&RawValue> {
    let route = route_match.route();
    let identifier = route.is_unshared().then(|| &*PAYMENT_IDENTIFIER);
    let with_entry = || {
        let entry = operation(&route_match.target, route, route.method.clone()?).bazaar_entry();
        let fits = identifier.is_none() || entry.to_string().len() <= BAZAAR_BYTES_MAX;
        let mut extensions = identifier.map_or(json!({}), |(value, _)| value.clone());
        extensions["bazaar"] = entry;
        to_raw_value(&extensions).ok().filter(|_| fits)
    };
    let listed = may_be_listed.then(|| route.docs.extensions.get_or_init(with_entry).as_deref());
    listed.flatten().or(identifier.map(|(_, written)| &**written))
}

fn operation(target: &Target, route: &Route, method: Method) -> Operation {
    let path = format!("/t/{}{}", target.name, route.pattern.template());
    let ImportedDocs { query, body, reply } = &route.docs.imported;
    let mut operation =
        Operation::ending_in(Success::Upstreams(reply.clone()), method, &path, &summary(target, route));
    operation.query = query.as_ref().map(Schema::value);
    if let Some((media_type, schema)) = body {
        (operation.media_type, operation.body) = (Some(media_type.clone()), Some(schema.value()));
    }
    if let Some(input) = &route.docs.input {
        let location = if takes_body(&operation.method) { &mut operation.body } else { &mut operation.query };
        *location = Some(input.clone());
    }
    let bounds = match &route.pricing {
        Pricing::Fixed(Usd::ZERO) => return operation,
        Pricing::Fixed(price) => [*price; 2],
        Pricing::Parameter { name, min, max } => {
            require_price(operation.query.get_or_insert_with(|| json!({"type": "object"})), name, *min, *max);
            [*min, *max]
        }
    };
    // A metered route's price is only its ceiling.
    let bounds = if route.metering.is_some() { [Usd::ZERO, bounds[1]] } else { bounds };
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
