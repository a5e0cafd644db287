//! `tollmesh mcp`, as real hosts use it.

use super::*;

#[tokio::test]
async fn each_schema_has_one_type_and_only_the_keywords_that_every_model_api_takes() {
    fn check(schema: &Value) {
        let keywords = schema.as_object().unwrap().keys();
        assert!(
            keywords
                .clone()
                .all(|it| ["type", "description", "properties", "required", "items"].contains(&&**it)),
            "{schema}"
        );
        match schema["type"].as_str().expect("one type") {
            "object" => schema["properties"].as_object().unwrap().values().for_each(check),
            "array" => check(&schema["items"]),
            other => assert!(["string", "integer", "boolean"].contains(&other)),
        }
    }
    let session = User::of(&Port::reserve().url()).mcp(&[], json!([])).await;
    let tools = session["tools"].as_array().unwrap();
    assert_eq!(tools.len(), 3);
    tools.iter().for_each(|tool| check(&tool["inputSchema"]));
}

#[tokio::test]
async fn arguments_are_read_in_the_forms_that_hosts_send() {
    let world = World::start().await;
    let url = world.upstream.url("/echo");
    let forms = [
        json!({"url": url, "headers": ["X-Tag: 7"], "body": r#"{"a":1,"b":2}"#, "select": ["/a"], "cache_ttl": 0}),
        json!({"url": url, "headers": {"X-Tag": 7}, "body": {"a": 1, "b": 2}, "select": "/a", "cache_ttl": 0.0, "offset": null}),
        json!({"url": url, "headers": r#"{"X-Tag":"7"}"#, "body": r#"{"a":1,"b":2}"#, "select": r#"["/a"]"#, "cache_ttl": "0", "method": "", "raw": "false"}),
    ];
    let session = User::of(world.gateway.url())
        .mcp(&[], forms.iter().map(|form| json!(["fetch", form])).collect())
        .await;
    for (result, seen) in session["results"].as_array().unwrap().iter().zip(world.upstream.log()) {
        assert_eq!(result["texts"][1], r#"{"a":1}"#);
        assert_eq!(
            (seen.header("x-tag"), seen.header("content-type")),
            (Some("7"), Some("application/json"))
        );
    }
    world.assert_calls_and_charges(3, 3);
}

#[tokio::test]
async fn pages_come_as_readable_text_and_binary_as_a_note() {
    let world = World::start().await;
    let html = [("content-type", "text/html")];
    world.upstream.answer(
        "/sjis",
        200,
        &html,
        &b"<meta charset=\"shift_jis\"><p>\x93\xfa\x96\x7b\x8c\xea</p>"[..],
    );
    let css = ".a{color:red}".repeat(3200);
    let page = format!(
        "<style>{css}</style><script>track()</script><h1>News</h1><p>Read <a href=\"/more\">this</a>.</p>"
    );
    world.upstream.answer("/styled", 200, &html, page);
    world.upstream.answer(
        "/image",
        200,
        &[("content-type", "image/png")],
        &b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"[..],
    );
    world.upstream.answer(
        "/codes",
        200,
        &[("content-type", "application/octet-stream")],
        Vec::from_iter(0..128_u8),
    );
    let mut steps = Vec::from(
        ["/sjis", "/styled", "/image", "/codes"]
            .map(|path| json!(["fetch", {"url": world.upstream.url(path)}])),
    );
    steps.push(json!(["fetch", {"url": world.upstream.url("/sjis"), "raw": true}]));
    let results = User::of(world.gateway.url()).mcp(&[], steps.into()).await["results"].take();

    assert_eq!(results[0]["texts"][1], "日本語\n");
    assert_eq!(results[1]["texts"][1], "# News\n\nRead [this][1].\n\n[1]: /more\n");
    for (result, size) in [(&results[2], 16), (&results[3], 128)] {
        assert!(
            text_of(result).contains(&format!("{size} bytes of binary data")) && result["texts"][1].is_null(),
            "{result}"
        );
    }
    assert_eq!(results[4]["texts"][1], "<meta charset=\"shift_jis\"><p>日本語</p>");
}

#[tokio::test]
async fn an_agent_with_a_limited_key_stops_at_that_limit_though_there_is_a_wallet() {
    let world = World::start().await;
    let user = User::of(world.gateway.url());
    let owner = user.succeed(&["balance", "buy", "1"]).await.stdout;
    let key = user
        .succeed(&["balance", "keys", "create", "agent", "--limit", "0.002", "--balance-key", &owner])
        .await
        .stdout;
    let fetch = |path| json!(["fetch", {"url": world.upstream.url(path)}]);
    let steps = json!([fetch("/1"), ["spending", {}], fetch("/2"), fetch("/3")]);
    let results = user.mcp(&["--balance-key", &key], steps).await["results"].take();
    assert_eq!(text_of(&results[1]).parse::<Value>().unwrap()["balance_usd"], 0.001);
    let refusal = text_of(&results[3]);
    assert!(refusal.contains("key's limit") && refusal.contains("Nothing was paid"), "{refusal}");
    world.assert_calls_and_charges(2, 1);
}
