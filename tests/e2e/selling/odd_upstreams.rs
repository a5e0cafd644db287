//! Upstreams that curl can talk to, and that a strict client cannot.

use std::process::Command;

use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;
use tollmesh_tests::*;

use super::{buy_key, selling, spent, until_listening};

/// Answers each request with `reply` once its head has come, and closes. Returns its URL.
async fn answering(reply: String) -> (String, AbortOnDropHandle<()>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/v1", listener.local_addr().unwrap());
    let serving = tokio::spawn(async move {
        loop {
            let (mut socket, mut line) = (BufReader::new(listener.accept().await.unwrap().0), String::new());
            while socket.read_line(&mut line).await.unwrap() > "\r\n".len() {}
            socket.write_all(reply.as_bytes()).await.unwrap();
        }
    });
    (url, AbortOnDropHandle::new(serving))
}

#[tokio::test]
async fn a_413_that_comes_before_the_upload_was_read_is_passed_on() {
    let (url, _server) = answering("HTTP/1.1 413 Too Large\r\ncontent-length: 4\r\n\r\nless".into()).await;
    for reuse in ["none", "payer"] {
        let gateway =
            Daemon::run(Program::Node, selling(Config::sandbox(), &url).set("targets.api.reuse", reuse))
                .await;
        let key = buy_key(&gateway).await;
        for attempt in 0..10 {
            let call = gateway.post(&format!("/t/api/upload/{attempt}"), vec![b'x'; 8 << 20]);
            let reply = call.header("content-type", "image/png").header("x-api-key", &key).await;
            assert_eq!(reply.assert_status(413).text(), "less");
        }
        assert_eq!(spent(&gateway, &key).await, 0);
    }
}

#[tokio::test]
async fn a_folded_header_and_110_headers_are_read() {
    let many: String = (0..110).map(|number| format!("x-{number}: {number}\r\n")).collect();
    for (headers, expected) in
        [("x-long: one\r\n two\r\n".to_owned(), "x-long: one two\r\n"), (many, "x-109: 109\r\n")]
    {
        let (url, _server) =
            answering(format!("HTTP/1.1 200 OK\r\n{headers}content-length: 2\r\n\r\nok")).await;
        let gateway = Daemon::run(Program::Node, selling(Config::sandbox(), &url)).await;
        let key = format!("x-api-key: {}", buy_key(&gateway).await);
        let reply =
            run(Command::new("curl").args(["-si", "-H", &key, &format!("{}/t/api/a", gateway.url())]))
                .await
                .stdout;
        assert!(
            reply.starts_with("HTTP/1.1 200") && reply.contains(expected) && reply.ends_with("ok"),
            "{reply}"
        );
    }
}

#[tokio::test]
async fn an_upstreams_own_certificate_from_openssl_is_trusted_and_no_other() {
    let (folder, port) = (TempDir::new().unwrap(), Port::reserve());
    let openssl = |words: &str| {
        let mut command = Command::new("openssl");
        command.args(words.split(' ')).current_dir(folder.path());
        command
    };
    for name in ["own", "other"] {
        let words = format!(
            "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout {name}.key -out {name}.pem"
        );
        assert!(run(&mut openssl(&words)).await.status.success());
    }
    let _server = Process::spawn(&mut openssl(&format!(
        "s_server -www -cert own.pem -key own.key -accept {}",
        port.address()
    )));
    until_listening(&port).await;
    for (ca_file, status) in [("own.pem", 200), ("other.pem", 502)] {
        let config = selling(Config::sandbox(), &format!("https://{}", port.address()));
        let gateway =
            Daemon::run(Program::Node, config.set("upstream.ca_file", folder.path().join(ca_file))).await;
        gateway.get("/t/api/").buy().await.assert_status(status);
    }
}

#[tokio::test]
async fn neither_stalled_nor_endless_replies_hold_up_other_calls_to_an_http_2_upstream() {
    let upstream = Upstream::start_over(Transport::Http2).await;
    let config = selling(Config::sandbox(), &upstream.url("")).set("upstream.ca_file", upstream.ca_file());
    let gateway = Daemon::run(Program::Node, config).await;
    let key = buy_key(&gateway).await;
    let call = |path: &str| gateway.get(&format!("/t/api{path}")).header("x-api-key", &key);
    call("/first").await.assert_status(200);
    // The upstream allows 200 streams on a connection.
    let mut unread = Vec::new();
    for path in [["/bytes/20000000"; 6].as_slice(), &["/endless"; 200]].concat() {
        unread.push(call(path).open().await);
    }
    assert_eq!(call("/bytes/3000000").await.body.len(), 3_000_000);
}
