//! Certificates from pebble, Let's Encrypt's test authority, which looks names up in the coordinator's own DNS.

use std::sync::Arc;

use futures_util::{SinkExt, StreamExt};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_tungstenite::client_async;

use super::*;

/// The coordinator's zone has this name for the coordinator itself.
const NAME: &str = "ns.tollmesh.test";

struct Pebble {
    process: Process,
    /// What its certificates chain to.
    root: Vec<u8>,
    api: Identity,
    ports: [Port; 2],
    dns: Port,
    _folder: TempDir,
}

impl Pebble {
    /// It checks a name on `gateway`'s port, in place of 443.
    async fn start(gateway: &Daemon, life_seconds: u32) -> Self {
        let (folder, api, dns) = (TempDir::new().unwrap(), Identity::new(b"h2"), Port::reserve());
        let (ports, port) = ([Port::reserve(), Port::reserve()], gateway.port().address().port());
        let config = json!({"pebble": {
            "listenAddress": ports[0].address(), "managementListenAddress": ports[1].address(),
            "certificate": "api.pem", "privateKey": "api.key", "httpPort": port, "tlsPort": port,
            "certificateValidityPeriod": life_seconds,
        }});
        for (name, text) in
            [("pebble.json", &config.to_string()), ("api.pem", &api.certificate), ("api.key", &api.key)]
        {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        let mut command = Command::new("pebble");
        command
            .args(["-config", "pebble.json", "-dnsserver", &dns.address().to_string()])
            .current_dir(&folder);
        let process =
            Process::spawn(command.env("PEBBLE_VA_NOSLEEP", "1").env("PEBBLE_WFE_NONCEREJECT", "0"));
        let roots = Client::trusting("127.0.0.1", ports[1].address(), &std::fs::read(&api.ca_file).unwrap())
            .get("/roots/0");
        eventually("pebble answers", async || roots.try_send().await.is_ok()).await;
        Self { process, root: roots.await.body.into(), api, ports, dns, _folder: folder }
    }

    fn customer(&self) -> Config {
        Config::default()
            .set("accept_terms", true)
            .set("email", "ops@example.com")
            .set("directory_url", format!("https://{}/dir", self.ports[0].address()))
            .set("ca_file", self.api.ca_file.path())
    }

    fn configure(&self, coordinator: &Daemon) {
        let config = Config::sandbox()
            .set("public_url", format!("https://{NAME}:{}", coordinator.port().address().port()))
            .set("dns.zone", "tollmesh.test")
            .set("dns.listen", self.dns.address());
        coordinator.configure(format!("{config}{}", self.customer().under("tls.acme")));
    }

    /// Once the daemon has a certificate for `name`.
    async fn connect(&self, daemon: &Daemon, name: &str) -> TlsStream<TcpStream> {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(&self.root).unwrap()).unwrap();
        let config = rustls::ClientConfig::builder_with_provider(Arc::new(
            rustls::crypto::aws_lc_rs::default_provider(),
        ));
        let config = config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let (connector, mut stream) = (TlsConnector::from(Arc::new(config.with_no_client_auth())), None);
        eventually("a handshake succeeds", async || {
            assert!(!daemon.log().contains("no certificate was issued"), "{}", self.process.stdout());
            let tcp = TcpStream::connect(daemon.port().address()).await.unwrap();
            stream = connector.connect(name.to_owned().try_into().unwrap(), tcp).await.ok();
            stream.is_some()
        })
        .await;
        stream.unwrap()
    }

    async fn certificate(&self, daemon: &Daemon) -> Vec<u8> {
        self.connect(daemon, NAME).await.get_ref().1.peer_certificates().unwrap()[0].to_vec()
    }
}

#[tokio::test]
async fn a_coordinator_and_a_node_each_get_a_certificate_and_serve_https_and_wss() {
    let (mut coordinator, upstream) = (Daemon::new(Program::Coordinator, ""), Upstream::start().await);
    let pebble = Pebble::start(&coordinator, 86_400).await;
    pebble.configure(&coordinator);
    coordinator.start().await;

    let mut node = Node::init(&coordinator, &[]).await;
    let selling = Config::sandbox().unset("upstream.allow_loopback");
    node.edit("[upstream]\n", &format!("{selling}{}[upstream]\n", pebble.customer().under("tls.acme")));
    node.start_and_join().await;

    for (daemon, name) in [(&coordinator, NAME), (&node.daemon, &node.domain)] {
        let stream = pebble.connect(daemon, name).await;
        let client = Client::trusting(name, daemon.port().address(), &pebble.root);
        assert_eq!(client.fetch(&upstream.url("/https")).buy().await.data()["target"], "/https");

        let session = client.get("/ws?model=time&minutes=1").buy().await.assert_status(200).json();
        let url = session["connect_url"].as_str().unwrap();
        assert!(url.starts_with(&client.url().replace("https", "wss")), "{url}");
        let (mut socket, _) = client_async(url, stream).await.unwrap();
        assert!(socket.next().await.unwrap().unwrap().to_string().contains("session_start"));
        socket.send(json!({"url": upstream.url("/wss")}).to_string().into()).await.unwrap();
        assert!(socket.next().await.unwrap().unwrap().to_string().contains("/wss"));
    }
    let stranger =
        coordinator.post(&format!("/node/acme/{}", node.id), json!({"value": "a".repeat(43)}).to_string());
    stranger.await.assert_error(403, "not_this_node");

    let first = pebble.certificate(&coordinator).await;
    coordinator.crash_and_restart().await;
    assert_eq!(pebble.certificate(&coordinator).await, first);
}

#[tokio::test]
async fn a_certificate_is_renewed_before_it_expires() {
    let mut coordinator = Daemon::new(Program::Coordinator, "");
    let pebble = Pebble::start(&coordinator, 15).await;
    pebble.configure(&coordinator);
    coordinator.start().await;
    let first = pebble.certificate(&coordinator).await;
    eventually("another is served", async || pebble.certificate(&coordinator).await != first).await;
}

#[tokio::test]
async fn a_failed_challenge_is_logged_with_the_authoritys_reason_and_waits_for_minutes() {
    // The authority looks for the name on this one's port, where nothing listens.
    let elsewhere = Daemon::new(Program::Coordinator, "");
    let (mut coordinator, pebble) =
        (Daemon::new(Program::Coordinator, ""), Pebble::start(&elsewhere, 86_400).await);
    pebble.configure(&coordinator);
    coordinator.start().await;
    eventually("the order fails", async || coordinator.log().contains("the next try is in")).await;
    let (log, port) = (coordinator.log(), elsewhere.port().address().port());
    for words in [&format!("check of {NAME} failed: "), &format!(":{port}"), "the next try is in 5m"] {
        assert!(log.contains(words), "{log}");
    }
}
