//! Servers that others wrote, each sold with one command, and called by their ordinary clients.

use std::process::Command;

use http::Method;
use serde_json::json;
use tempfile::TempDir;
use tollmesh_tests::*;

use super::nginx::Nginx;
use super::{CENT, Seller, buy_key, spent, until_listening};

#[tokio::test]
async fn a_fastapi_app_is_sold_from_its_own_openapi_file() {
    let (home, port) = (TempDir::new().unwrap(), Port::reserve());
    let _app =
        Process::spawn(python_script("tests/clients/selling/shop.py").arg(port.address().port().to_string()));
    until_listening(&port).await;
    let seller =
        Seller::start(&home, &port.url(), &["--openapi", &format!("{}/openapi.json", port.url())]).await;
    let (direct, key) = (Client::new(&port.url()), buy_key(&seller.gateway).await);
    for (method, path, body, status) in [
        (Method::GET, "/airports/O'Hare?terminal=5", String::new(), 200),
        (Method::GET, "/airports/LHR?terminal=five", String::new(), 422),
        (Method::POST, "/tags", r#"["b", "a"]"#.into(), 201),
        (Method::PUT, "/files", "x".repeat(11 << 20), 200),
    ] {
        let expected = direct.post(path, body.clone()).method(method.clone()).await;
        let sold = seller
            .gateway
            .post(&format!("/t/api{path}"), body)
            .method(method)
            .header("x-api-key", &key)
            .await;
        assert_eq!(sold.assert_status(status).body, expected.body);
    }
    seller.gateway.get("/t/api/docs").await.assert_status(404);
    assert_eq!(
        seller.gateway.get("/openapi.json").await.json()["paths"]["/t/api/tags"]["post"]["summary"],
        "Add Tags"
    );
    assert_eq!(spent(&seller.gateway, &key).await, 3 * CENT);
}

#[tokio::test]
async fn nginxs_files_are_sold_to_curl_with_ranges_compression_and_redirects() {
    let (home, text) = (TempDir::new().unwrap(), "0123456789".repeat(20_000));
    std::fs::create_dir_all(home.path().join("files/docs")).unwrap();
    std::fs::write(home.path().join("files/docs/index.html"), &text).unwrap();
    let nginx = Nginx::start(&home, "root files; gzip on;").await;
    let seller = Seller::start(&home, &nginx.port.url(), &[]).await;
    let key = buy_key(&seller.gateway).await;
    let curl = async |path: &str, flags: &[&str]| {
        let url = format!("{}/t/api{path}", seller.gateway.url());
        run(Command::new("curl").args(["-si", "--oauth2-bearer", &key, &url]).args(flags)).await.stdout
    };
    let followed = curl("/docs", &["-L", "--compressed"]).await;
    assert!(followed.contains("content-encoding: gzip") && followed.ends_with(&text), "{followed:.900}");
    assert!(!followed.contains(&nginx.port.address().to_string()));
    let part = curl("/docs/", &["-r", "3-5"]).await;
    assert!(part.starts_with("HTTP/1.1 206") && part.ends_with("\r\n\r\n345"), "{part}");
    let head = curl("/docs/", &["-I"]).await;
    assert!(head.contains("content-length: 200000"), "{head}");
    let tag = head.lines().find_map(|line| line.strip_prefix("etag: ")).unwrap();
    assert!(curl("/docs/", &["-H", &format!("If-None-Match: {tag}")]).await.starts_with("HTTP/1.1 304"));
    assert_eq!(spent(&seller.gateway, &key).await, 5 * CENT);
}

#[tokio::test]
async fn openais_client_needs_only_a_new_base_url_and_a_key() {
    let (home, port) = (TempDir::new().unwrap(), Port::reserve());
    std::fs::write(
        home.path().join("responses.yml"),
        "responses: {ping: pong}\ndefaults: {unknown_response: pong}",
    )
    .unwrap();
    let mut server = Command::new(repository().join(".venv/bin/python"));
    server.args([
        "-m",
        "uvicorn",
        "mockllm.server:app",
        "--host",
        "127.0.0.1",
        "--port",
        &port.address().port().to_string(),
    ]);
    let _server = Process::spawn(server.current_dir(home.path()));
    until_listening(&port).await;
    let seller = Seller::start(&home, &format!("{}/v1", port.url()), &[]).await;
    let key = buy_key(&seller.gateway).await;
    let mut client = python_script("tests/clients/selling/sold_chat.py");
    client.env("OPENAI_BASE_URL", format!("{}/t/api", seller.gateway.url())).env("OPENAI_API_KEY", &key);
    assert_eq!(run(&mut client).await.json(), json!(["pong", "pong"]));
    assert_eq!(spent(&seller.gateway, &key).await, 2 * CENT);
}
