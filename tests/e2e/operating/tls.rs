//! TLS from files, and HTTP/2.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

fn install(daemon: &Daemon, identity: &Identity) {
    // As an editor on Windows would save it.
    let chain = format!("\u{feff}{}", identity.certificate.replace('\n', "\r\n"));
    std::fs::write(daemon.folder().join("chain.pem"), chain).unwrap();
    std::fs::write(daemon.folder().join("key.pem"), &identity.key).unwrap();
}

fn secured(identity: &Identity, config: Config) -> Daemon {
    let config = config.set("tls.certificate_file", "chain.pem").set("tls.key_file", "key.pem");
    let daemon = Daemon::new(Program::Node, config);
    install(&daemon, identity);
    daemon
}

fn trusting(identity: &Identity, daemon: &Daemon) -> Client {
    Client::trusting("127.0.0.1", daemon.port().address(), &std::fs::read(&identity.ca_file).unwrap())
}

#[tokio::test]
async fn curl_gets_the_same_bytes_over_http_1_and_2_and_nothing_is_sold_in_the_clear() {
    let (identity, upstream) = (Identity::new(b"h2"), Upstream::start().await);
    let mut daemon = secured(&identity, Config::sandbox());
    daemon.start().await;
    let client = trusting(&identity, &daemon);
    assert_eq!(client.challenge().await["resource"]["url"], format!("{}/proxy", client.url()));
    let paid = client.fetch(&upstream.url("/a")).buy().await.assert_status(200).text();

    for version in ["1.1", "2"] {
        let mut curl = Command::new("curl");
        curl.args(["-sS", &format!("--http{version}"), "-w", " %{http_version}", "--cacert"])
            .arg(identity.ca_file.path());
        curl.args([
            "-d",
            &json!({"target_url": upstream.url("/a")}).to_string(),
            &format!("{}/proxy", client.url()),
        ]);
        assert_eq!(run(&mut curl).await.stdout, format!("{paid} {version}"));
    }
    assert!(daemon.fetch(&upstream.url("/a")).await.assert_error(400, "invalid_request").contains("https"));
    daemon.get("/health").await.assert_status(200);
}

#[tokio::test]
async fn sighup_takes_a_new_certificate_and_keeps_the_old_one_when_the_key_does_not_fit() {
    let (old, new) = (Identity::new(b"h2"), Identity::new(b"h2"));
    let mut daemon = secured(&old, Config::sandbox());
    daemon.start().await;
    std::fs::write(daemon.folder().join("chain.pem"), &new.certificate).unwrap();
    reload(&mut daemon).await;
    assert!(daemon.log().contains("the key does not fit"), "{}", daemon.log());
    trusting(&old, &daemon).get("/stats").await.assert_status(200);

    install(&daemon, &new);
    reload(&mut daemon).await;
    trusting(&new, &daemon).get("/stats").await.assert_status(200);
    assert!(trusting(&old, &daemon).get("/stats").try_send().await.is_err());
}

#[tokio::test]
async fn a_wrong_tls_table_is_refused_with_its_cause() {
    for (config, words) in [
        (Config::sandbox().set("tls.key_file", "key.pem"), "certificate_file"),
        (
            Config::sandbox().set("tls.key_file", "key.pem").set("tls.certificate_file", "none.pem"),
            "none.pem",
        ),
        (Config::sandbox().set("tls.acme.domains", ["a.test"]), "accept_terms"),
        (Config::sandbox().set("tls.acme.accept_terms", false), "tls.acme.domains"),
    ] {
        Daemon::new(Program::Node, config).refusal().await.assert_failed_with(&[words]);
    }
}

#[tokio::test]
async fn silent_connections_half_handshakes_and_idle_http_2_are_closed() {
    let mut daemon = secured(&Identity::new(b"h2"), Config::sandbox().set("limits.header_timeout", "1s"));
    daemon.start().await;
    let preface = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
    let closing = [&b""[..], b"\x16\x03\x01\x02\x00\x01", &preface[..9], preface].map(async |start| {
        let mut connection = TcpStream::connect(daemon.port().address()).await.unwrap();
        connection.write_all(start).await.unwrap();
        tokio::time::timeout(TIMEOUT, connection.read_to_end(&mut Vec::new())).await.is_ok()
    });
    assert_eq!(futures_util::future::join_all(closing).await, [true; 4]);
}

#[tokio::test]
async fn an_oversized_head_gets_431_over_both_protocols() {
    let daemon = Daemon::run(Program::Node, Config::sandbox()).await;
    let status = async |protocol, size| {
        let mut curl = Command::new("curl");
        curl.args(["-s", "-o", "/dev/null", "-w", "%{http_code}", protocol]);
        // HTTP/2 counts 32 bytes more for each field, so curl can send what is over the limit.
        curl.args((0..90).flat_map(|n| ["-H".into(), format!("x-{n}: {}", "a".repeat(size))]));
        run(curl.arg(format!("{}/health", daemon.url()))).await.stdout
    };
    for (protocol, too_large) in [("--http1.1", 1400), ("--http2-prior-knowledge", 695)] {
        assert_eq!(
            [status(protocol, 600).await, status(protocol, too_large).await],
            ["200", "431"],
            "{protocol}"
        );
    }
}
