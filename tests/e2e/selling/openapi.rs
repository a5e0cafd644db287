//! Routes from an OpenAPI file, keys for a whole target, and what discovery says of them.

use serde_json::{Value, json};
use tollmesh_tests::*;

use super::{api, selling};

const SHOP: &str = "\u{feff}# Saved on Windows.
openapi: 3.0.3
servers:
  - url: https://{region}.example.com/{version}
    variables: {region: {default: eu}, version: {default: v1}}
paths:
  /items:
    $ref: parts/items.yaml
  /items/{item-id}.json:
    get:
      summary: One item
      parameters: [{$ref: '#/components/parameters/Country'}]
      responses:
        200: {content: {application/json: {schema: {$ref: '#/components/schemas/Item'}}}}
    delete: {summary: Removes an item}
components:
  parameters:
    Country: {name: country, in: query, required: true, schema: {enum: [no, se]}}
  schemas:
    Item:
      type: object
      required: [name]
      example: {name: 7}
      properties:
        name: {type: string, nullable: true}
        parts: {type: array, items: {$ref: '#/components/schemas/Item'}}
";
const ITEMS: &str = "post:
  description: Adds an item
  requestBody: {content: {application/json: {schema: {$ref: '../shop.yaml#/components/schemas/Item'}}}}
";

fn with_file(url: &str, files: &[(&str, &[u8])], change: impl FnOnce(Config) -> Config) -> Daemon {
    let config = selling(Config::sandbox(), url).unset("targets.api.method").unset("targets.api.path");
    let gateway = Daemon::new(Program::Node, change(config.set("targets.api.openapi", files[0].0)));
    std::fs::create_dir(gateway.folder().join("parts")).unwrap();
    files.iter().for_each(|(name, bytes)| std::fs::write(gateway.folder().join(name), bytes).unwrap());
    gateway
}

async fn assert_valid_for_bazaar(challenges: Vec<Value>) {
    let mut directory = node_script("tests/clients/directory.js");
    let verdicts = run(directory.arg("validate").arg(json!(challenges).to_string())).await.json();
    assert_eq!(verdicts, json!(vec![json!({"valid": true}); challenges.len()]));
}

#[tokio::test]
async fn a_file_as_people_save_it_becomes_routes_and_is_described() {
    let (upstream, text) = (Upstream::start().await, SHOP.replace('\n', "\r\n"));
    let files = [("shop.yaml", text.as_bytes()), ("parts/items.yaml", ITEMS.as_bytes())];
    for (base, root, sent) in
        [("/v1", "/t/api", "/v1"), ("", "/t/api/v1", "/v1"), ("/inside", "/t/api", "/inside")]
    {
        let dearer =
            json!([{"method": "DELETE", "path": format!("{}/items/{{id}}.json", &root[6..]), "price": 2}]);
        let mut gateway =
            with_file(&upstream.url(base), &files, |config| config.set_tables("targets.api.routes", dearer));
        gateway.start().await;
        let (read, add) =
            (gateway.get(&format!("{root}/items/7.json")), gateway.post(&format!("{root}/items"), "{}"));
        assert_eq!(read.buy().await.json()["target"], format!("{sent}/items/7.json"));
        gateway.get(&format!("{root}/items/7")).await.assert_status(404);
        assert_valid_for_bazaar(vec![read.await.challenge(), add.await.challenge()]).await;

        let paths = gateway.get("/openapi.json").await.json()["paths"].take();
        let (get, post) = (
            &paths[format!("{root}/items/{{item-id}}.json")]["get"],
            &paths[format!("{root}/items")]["post"],
        );
        assert_eq!([&get["summary"], &post["summary"]], ["One item", "Adds an item"]);
        assert_eq!(get["parameters"][1]["schema"]["enum"], json!(["no", "se"]));
        let item = &post["requestBody"]["content"]["application/json"]["schema"];
        assert_eq!(
            item["properties"]["parts"]["items"]["properties"]["name"]["type"],
            json!(["string", "null"])
        );
        assert_eq!(&get["responses"]["200"]["content"]["application/json"]["schema"], item);
        let delete = &paths[format!("{root}/items/{{id}}.json")]["delete"];
        assert_eq!(
            [&delete["summary"], &delete["x-payment-info"]["price"]["amount"]],
            ["Removes an item", "2"]
        );
    }
}

#[tokio::test]
async fn a_file_that_cannot_be_read_is_refused_with_the_place_and_the_cause() {
    let upstream = Upstream::closed();
    for (text, expected) in [
        (&b"{\"openapi\": \"3.1.0\",\n \"paths\": {,}}"[..], "line 2 column"),
        (b"openapi: 3.1.0\npaths:\n  /a: [\n}", "line 3, column 7"),
        (b"openapi: 3.1.0\ninfo: caf\xe9", "line 2 is not UTF-8"),
        (b"<!doctype html>", "web page"),
        (b"swagger: '2.0'", "Swagger 2.0"),
        (b"", "openapi: 3.0 or 3.1"),
        (b"openapi: 3.1.0\npaths: {}", "no operation"),
        (b"openapi: 3.1.0\npaths: {'/a/{': {get: {}}}", "the path /a/{ has a segment"),
        (b"openapi: 3.1.0\npaths: {/a: {$ref: '#/gone'}}", "the path /a: its $ref #/gone leads nowhere"),
        (b"openapi: 3.1.0\npaths: {/a: {$ref: '#/paths/~1a'}}", "in a circle"),
    ] {
        let mut gateway = with_file(&upstream.url(""), &[("api.yaml", text)], |config| config);
        gateway.refusal().await.assert_failed_with(&["targets.api.openapi", "api.yaml", expected]);
    }
}

#[tokio::test]
async fn a_bazaar_entry_is_valid_whatever_the_routes_schema() {
    let inputs = [
        json!({"properties": {"c": {"$ref": "#/$defs/C"}}, "$defs": {"C": {"type": "string"}}, "examples": [{"c": "x"}]}),
        json!({"anyOf": [{"required": ["a"]}, {"required": ["b"]}]}),
        json!({"properties": {"n": {"type": "integer", "minimum": 5}}, "required": ["n"], "examples": [{"n": 1}]}),
        json!({"properties": {"s": {"type": "file", "pattern": "("}}, "minProperties": 1}),
    ];
    let routes = inputs.iter().cloned().zip(0..).map(|(mut input, number)| {
        input["type"] = "object".into();
        json!({"method": "POST", "path": format!("/{number}"), "input": input})
    });
    let world = api(|config| config.set_tables("targets.api.routes", routes.collect::<Vec<_>>())).await;
    let mut challenges = Vec::new();
    for number in 0..inputs.len() {
        challenges.push(world.gateway.post(&format!("/t/api/{number}"), "{}").await.challenge());
    }
    assert_eq!(challenges[0]["extensions"]["bazaar"]["info"]["input"]["body"], json!({"c": "x"}));
    assert_valid_for_bazaar(challenges).await;
}

#[tokio::test]
async fn a_route_takes_the_targets_keys_unless_it_sets_its_own() {
    let routes = json!([{"path": "/kept", "reuse": "all"}, {"path": "/free", "price": 0}, {"path": "/each"}]);
    let world =
        api(|config| config.set("targets.api.ttl", "60s").set_tables("targets.api.routes", routes)).await;
    for path in ["/t/api/kept", "/t/api/each"] {
        world.gateway.get(path).buy().await.assert_status(200);
    }
    for (path, status) in [("/kept", 200), ("/free", 200), ("/each", 402), ("/other", 404)] {
        world.gateway.get(&format!("/t/api{path}")).await.assert_status(status);
    }
    world.assert_calls_and_charges(3, 2);
}
