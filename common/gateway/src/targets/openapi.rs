//! The operations of an OpenAPI 3.0 or 3.1 file, as routes.

use std::path::Path;

use serde_json::{Map, Value, json};
use tollmesh_core::reply::is_json_type;
use tollmesh_core::targets::{ImportedDocs, Pattern, Schema};

use super::document::{Document, parse};
use super::route::{METHODS, RouteConfig};
use super::schema::Inliner;

/// A summary is repeated in every challenge's header.
const SUMMARY_CHARS_MAX: usize = 200;

/// `base` is the path of the target's base URL. The error reads on from the key `openapi`.
pub(super) fn operations(file: &Path, base: &str) -> Result<Vec<RouteConfig>, String> {
    let document = Document::open(file).map_err(|why| format!("cannot be read: {why}"))?;
    routes(&document, base).map_err(|why| format!("cannot be used: {}: {why}", file.display()))
}

/// The same for a document's text, whose `$ref`s can name no file.
pub fn routes_in(text: &[u8], base: &str) -> Result<Vec<RouteConfig>, String> {
    routes(&Document::of(parse(text)?), base)
}

fn routes(document: &Document, base: &str) -> Result<Vec<RouteConfig>, String> {
    let root = document.root();
    if root.get("swagger").is_some() {
        return Err("it is Swagger 2.0; convert it to OpenAPI 3".into());
    }
    // YAML reads an unquoted 3.0 as a number.
    if !root["openapi"].to_string().trim_start_matches('"').starts_with('3') {
        return Err("it does not say openapi: 3.0 or 3.1".into());
    }
    let mut found = Vec::new();
    let paths = document.resolve(&root["paths"]).map_err(|why| format!("paths: {why}"))?;
    for (path, item) in paths.as_object().into_iter().flatten().filter(|(path, _)| !path.starts_with("x-")) {
        let item = document.resolve(item).map_err(|why| format!("the path {path}: {why}"))?;
        for method in METHODS {
            let Some(operation) = item.get(method.as_str().to_lowercase()) else { continue };
            let operation = document.resolve(operation).map_err(|why| format!("{method} {path}: {why}"))?;
            let route = RouteConfig {
                method: method.to_string(),
                path: route_path(path),
                description: summary(operation),
                imported: docs(document, item, operation),
                ..RouteConfig::default()
            };
            Pattern::parse(&route.path).map_err(|why| format!("the path {path} {why}"))?;
            let server = [operation, item, root].into_iter().find_map(|level| level["servers"].get(0));
            found.push((server.map(server_path).unwrap_or_default(), route));
        }
    }
    if found.is_empty() {
        return Err("it has no operation under paths".into());
    }
    // If the base URL leads to none of the file's paths, it stands in the place of the file's `servers`.
    let below_base = |(server, route): &(String, RouteConfig)| {
        let whole = format!("{server}{}", route.path);
        let path = whole.strip_prefix(base).filter(|rest| rest.is_empty() || rest.starts_with('/'))?;
        Some(if path.is_empty() { "/" } else { path }.to_owned())
    };
    if !found.iter().any(|one| below_base(one).is_some()) {
        return Ok(found.into_iter().map(|(_, route)| route).collect());
    }
    let placed = found.into_iter().filter_map(|one| Some(RouteConfig { path: below_base(&one)?, ..one.1 }));
    Ok(placed.collect())
}

/// Some files tell operations of one path apart by a query or a fragment, and AWS writes a wildcard as `{name+}`.
fn route_path(path: &str) -> String {
    let path = path.split(['?', '#']).next().unwrap_or_default();
    match path.strip_suffix("+}").and_then(|path| path.rsplit_once("/{")) {
        Some((before, _)) => format!("{before}/*"),
        None => path.to_owned(),
    }
}

/// The path of a server's URL, which may be relative and have variables, without a final slash.
fn server_path(server: &Value) -> String {
    let mut url = server["url"].as_str().unwrap_or_default().to_owned();
    for (name, variable) in server["variables"].as_object().into_iter().flatten() {
        let default = &variable["default"];
        url = url.replace(
            &format!("{{{name}}}"),
            &default.as_str().map_or_else(|| default.to_string(), str::to_owned),
        );
    }
    let path = match url.split_once("//") {
        Some((_, rest)) => rest.find('/').map_or("", |slash| &rest[slash..]),
        None if url.starts_with('/') => &url,
        None => "",
    };
    path.trim_end_matches('/').to_owned()
}

fn summary(operation: &Value) -> Option<String> {
    let first_line = |key: &str| operation[key].as_str()?.trim().lines().next();
    let line = first_line("summary").or_else(|| first_line("description"))?;
    Some(line.chars().take(SUMMARY_CHARS_MAX).collect())
}

/// These only describe a route, so a part that cannot be read is left out.
fn docs(document: &Document, item: &Value, operation: &Value) -> ImportedDocs {
    let content = |holder| {
        let all = document.resolve(holder).ok()?["content"].as_object()?;
        let (kind, media) = all.iter().find(|(kind, _)| is_json_type(kind)).or(all.iter().next())?;
        let mut schema = Inliner::copy(document, &media["schema"]);
        if let Some((schema, example)) = schema.as_object_mut().zip(media.get("example")) {
            schema.insert("examples".into(), json!([example]));
        }
        Some((kind.clone(), Schema::of(&schema)))
    };
    let success = operation["responses"]
        .as_object()
        .and_then(|all| all.iter().find(|(status, _)| status.starts_with('2')));
    ImportedDocs {
        query: query(document, item, operation).as_ref().map(Schema::of),
        body: content(&operation["requestBody"]),
        reply: success
            .and_then(|(_, reply)| content(reply))
            .filter(|(kind, _)| is_json_type(kind))
            .map(|(_, schema)| schema),
    }
}

/// An operation's query parameters, as the schema of one object.
fn query(document: &Document, item: &Value, operation: &Value) -> Option<Value> {
    let listed = [item, operation].into_iter().filter_map(|level| level["parameters"].as_array()).flatten();
    let (mut properties, mut required) = (Map::new(), Vec::new());
    for parameter in listed.filter_map(|parameter| document.resolve(parameter).ok()) {
        let Some(name) = parameter["name"].as_str().filter(|_| parameter["in"] == "query") else { continue };
        let mut schema = Inliner::copy(document, &parameter["schema"]);
        if let Some((schema, description)) = schema.as_object_mut().zip(parameter.get("description")) {
            schema.insert("description".into(), description.clone());
        }
        properties.insert(name.into(), schema);
        required.retain(|other| *other != name);
        required.extend((parameter["required"] == true).then_some(name));
    }
    (!properties.is_empty())
        .then(|| json!({"type": "object", "properties": properties, "required": required}))
}
