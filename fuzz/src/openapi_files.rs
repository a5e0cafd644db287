//! An OpenAPI file, in JSON or YAML.

use serde_json::Value;
use tollmesh_core::targets::Pattern;
use tollmesh_gateway::fuzzing::openapi_routes;

/// It looks only where a schema can be, since an example may hold anything.
fn assert_stands_alone(schema: &Value) {
    assert!(schema.get("$ref").is_none(), "a published schema refers to nothing");
    let properties = schema["properties"].as_object().into_iter().flat_map(|members| members.values());
    let choices =
        ["allOf", "anyOf", "oneOf"].into_iter().filter_map(|name| schema[name].as_array()).flatten();
    properties.chain(choices).chain(schema.get("items")).for_each(assert_stands_alone);
}

pub fn check(input: &[u8]) {
    let Ok(routes) = openapi_routes(input, "/v1") else { return };
    assert!(!routes.is_empty());
    for route in routes {
        assert!(route.method.parse::<http::Method>().is_ok() && route.price.is_none());
        assert!(route.path.starts_with('/'));
        drop(Pattern::parse(&route.path));
        assert!(route.description.is_none_or(|text| text.chars().count() <= 200 && !text.contains('\n')));
        let docs = route.imported;
        for schema in [docs.query, docs.body.map(|(_, schema)| schema), docs.reply].into_iter().flatten() {
            assert_stands_alone(&schema.value());
        }
    }
}
