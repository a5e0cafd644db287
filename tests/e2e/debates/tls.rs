//! The debate server's own TLS.

use std::process::Command;

use super::*;

/// Replaces the server's certificate by a new one, and returns a client that trusts only that.
async fn renew(server: &Daemon) -> Client {
    let mut openssl = Command::new("openssl");
    openssl.current_dir(server.folder()).args([
        "req",
        "-x509",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
        "-nodes",
    ]);
    openssl.args(["-keyout", "key.pem", "-out", "certificate.pem", "-subj", "/CN=debate.test"]);
    openssl.args([
        "-addext",
        "subjectAltName=DNS:debate.test",
        "-addext",
        "basicConstraints=critical,CA:FALSE",
    ]);
    assert!(run(&mut openssl).await.status.success());
    Client::trusting(
        "debate.test",
        server.port().address(),
        &std::fs::read(server.folder().join("certificate.pem")).unwrap(),
    )
}

#[tokio::test]
async fn a_certificate_is_served_and_reloaded_and_a_broken_one_changes_nothing() {
    let config =
        Config::default().set("tls.certificate_file", "certificate.pem").set("tls.key_file", "key.pem");
    let mut server = Daemon::new(Program::Debate, config);
    server.refusal().await.assert_failed_with(&["tls", "certificate.pem cannot be read"]);
    let first = renew(&server).await;
    server.start().await;
    first.get("/health").await.assert_status(200);

    let second = renew(&server).await;
    assert!(second.get("/health").try_send().await.is_err());
    server.signal("HUP");
    eventually("the certificate is reloaded", async || server.log().contains("was reloaded")).await;
    std::fs::write(server.folder().join("key.pem"), "nonsense").unwrap();
    server.signal("HUP");
    eventually("the reload is refused", async || server.log().contains("the old certificate stays")).await;
    second.get("/health").await.assert_status(200);
}
