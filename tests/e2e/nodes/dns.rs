//! Nodes' names, asked for with the real `dig`: on the coordinator's own server, and on Knot.

use std::process::Command;

use tempfile::TempDir;
use tollmesh_tests::*;

use super::impostor::{Conduct, Impostor};
use super::{assert_size_and_price, dig};

const ZONE: &str = "nodes.example.test";
const SECRET: &str = "c2VjcmV0IG9mIHRoZSB0ZXN0cyBvZiB0b2xsbWVzaCE=";

#[tokio::test]
async fn the_coordinators_own_server_is_authoritative_for_its_zone_alone() {
    let port = Port::reserve();
    let mesh = Mesh::with(1, |config| {
        config.set("dns.zone", "Nodes.Example.Test.").set("dns.listen", port.address())
    })
    .await;
    let (server, domain) = (port.address(), &mesh.nodes[0].domain);
    assert_eq!(*domain, format!("{}.{ZONE}", mesh.nodes[0].id));
    for transport in ["+notcp", "+tcp", "+noedns"] {
        assert_eq!(dig(server, &format!("+short {transport} {domain} AAAA")).await, "::1");
        assert_eq!(
            dig(server, &format!("+short {transport} {} A", domain.to_uppercase())).await,
            "127.0.0.1"
        );
    }
    assert_eq!(dig(server, &format!("+short {ZONE} NS")).await, format!("ns.{ZONE}."));
    assert_eq!(dig(server, &format!("+short ns.{ZONE} A")).await, "127.0.0.1");
    for (question, words) in [
        (format!("{ZONE} SOA"), ["NOERROR", " aa ", "ANSWER: 1,"]),
        (format!("{domain} MX"), ["NOERROR", "ANSWER: 0,", "SOA"]),
        (format!("000000000000.{ZONE} A"), ["NXDOMAIN", " aa ", "SOA"]),
        (format!("www.{domain} A"), ["NXDOMAIN", " aa ", "SOA"]),
        ("other.test A".into(), ["REFUSED", "ANSWER: 0,", "AUTHORITY: 0,"]),
    ] {
        let answer = dig(server, &question).await;
        assert!(words.iter().all(|word| answer.contains(word)), "{question}: {answer}");
    }

    let unanswered = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    unanswered.paid_join().await.await.assert_status(200);
    assert_eq!(
        dig(server, &format!("+short {0}.{ZONE} AAAA {0}.{ZONE} A", unanswered.id())).await,
        "127.0.0.1"
    );
}

#[tokio::test]
async fn a_name_server_inside_the_zone_has_an_address() {
    let name = format!("a.ns.{ZONE}");
    let configured = vec!["192.0.2.53", "2001:db8::53"];
    for (listen, addresses, expected) in [
        ("127.0.0.1", vec![], "127.0.0.1"),
        ("0.0.0.0", vec![], "127.0.0.1"),
        ("127.0.0.1", configured, "192.0.2.53\n2001:db8::53"),
    ] {
        let port = Port::reserve();
        let server = port.address();
        let config = Config::sandbox()
            .set("dns.zone", ZONE)
            .set("dns.listen", format!("{listen}:{}", server.port()))
            .set("dns.name_servers", [&*name.to_uppercase(), "ns.elsewhere.test"])
            .set("dns.addresses", addresses);
        let _coordinator = Daemon::run(Program::Coordinator, config).await;
        assert_eq!(dig(server, &format!("+short {name} A {name} AAAA")).await, expected, "{listen}");
        for (question, code) in [("ns", "NOERROR"), ("b.ns", "NXDOMAIN")] {
            let answer = dig(server, &format!("{question}.{ZONE} A")).await;
            assert!(answer.contains(code) && answer.contains("ANSWER: 0,"), "{question}: {answer}");
        }
    }
}

struct Knot {
    process: Option<Process>,
    folder: TempDir,
    port: Port,
}

impl Knot {
    async fn start() -> Self {
        let (folder, port) = (TempDir::new().unwrap(), Port::reserve());
        let (path, number) = (folder.path().display(), port.address().port());
        let key = format!("key:\n  - id: tollmesh\n    algorithm: hmac-sha256\n    secret: {SECRET}\n");
        let config = format!(
            "server:\n  rundir: {path}\n  listen: 127.0.0.1@{number}\nlog:\n  - target: stderr\n    any: info\n\
             database:\n  storage: {path}\n{key}acl:\n  - id: update\n    key: tollmesh\n    action: update\n\
             zone:\n  - domain: {ZONE}\n    storage: {path}\n    file: zone\n    acl: update\n"
        );
        let zone = "@ 60 SOA ns hostmaster 1 3600 600 86400 60\n@ 60 NS ns\nns 60 A 127.0.0.1\n".to_owned();
        for (name, text) in [("knot.conf", config), ("tsig.key", key), ("zone", zone)] {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        let mut knot = Self { process: None, folder, port };
        knot.run().await;
        knot
    }

    async fn run(&mut self) {
        let mut knotd = Command::new("knotd");
        knotd.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()));
        self.process = Some(Process::spawn(knotd.arg("-c").arg(self.folder.path().join("knot.conf"))));
        self.until(&format!("ns.{ZONE}"), "127.0.0.1").await;
    }

    fn config(&self, config: Config) -> Config {
        config
            .set("dns.zone", ZONE)
            .set("dns.update.server", self.port.address())
            .set("dns.update.key_name", "tollmesh")
            .set("dns.update.key_file", self.folder.path().join("tsig.key"))
    }

    async fn addresses(&self, name: &str) -> String {
        dig(self.port.address(), &format!("+short +tcp {name} A {name} AAAA")).await
    }

    async fn until(&self, name: &str, addresses: &str) {
        eventually(&format!("{name} is {addresses:?}"), async || self.addresses(name).await == addresses)
            .await;
    }
}

#[tokio::test]
async fn records_on_knot_follow_a_node_and_a_join_is_not_charged_while_knot_is_down() {
    let mut knot = Knot::start().await;
    let mut mesh = Mesh::with(1, |config| knot.config(config)).await;
    let domain = mesh.nodes[0].domain.clone();
    assert_eq!(knot.addresses(&domain).await, "127.0.0.1\n::1");

    knot.process = None;
    let second = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    let payment = Payer::random().sign(&second.join().await.challenge());
    second.join().paying(&payment).await.assert_error(500, "dns_failed");
    assert_eq!(mesh.facilitator.settle_calls(), 1);
    assert_size_and_price(&mesh.gateway, 1, 150).await;

    // What could not be removed is remembered through a crash.
    assert!(run(mesh.nodes[0].command("leave").arg("--yes")).await.status.success());
    mesh.gateway.crash_and_restart().await;
    knot.run().await;
    knot.until(&domain, "").await;
    mesh.gateway.post("/node/join", second.form.to_string()).buy().await.assert_status(200);
    assert_eq!(knot.addresses(&format!("{}.{ZONE}", second.id())).await, "127.0.0.1");
}

#[tokio::test]
async fn a_join_that_is_not_paid_leaves_no_record_on_knot() {
    let knot = Knot::start().await;
    let mesh = Mesh::with(0, |config| knot.config(config)).await;
    let node = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    let domain = format!("{}.{ZONE}", node.id());
    mesh.facilitator.on_settle(Settle::Hold);
    let joining = tokio::spawn(node.paid_join().await.into_future());
    knot.until(&domain, "127.0.0.1").await;
    mesh.facilitator.on_settle(Settle::Refuse("insufficient_funds"));
    joining.await.unwrap().assert_error(402, "payment_required");
    knot.until(&domain, "").await;
}

#[tokio::test]
async fn a_wrong_tsig_key_fails_a_join_and_the_log_says_why() {
    let knot = Knot::start().await;
    std::fs::write(knot.folder.path().join("tsig.key"), "d3Jvbmc=").unwrap();
    let mesh = Mesh::with(0, |config| knot.config(config)).await;
    Impostor::start(&mesh.gateway, Conduct::Honest)
        .await
        .paid_join()
        .await
        .await
        .assert_error(500, "dns_failed");
    eventually("the reason is logged", async || mesh.gateway.log().contains("refused an update")).await;
    assert_eq!(mesh.facilitator.settle_calls(), 0);
}

#[tokio::test]
async fn a_balance_that_is_too_low_gets_no_place_and_so_never_reaches_dns() {
    let mut knot = Knot::start().await;
    knot.process = None;
    let mesh = Mesh::with(0, |config| knot.config(config)).await;
    let key = mesh.gateway.post("/balance?usd=99", "").buy().await.json()["key"].take();
    let node = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    let refused = node.join().header("authorization", &format!("Bearer {}", key.as_str().unwrap())).await;
    assert!(refused.assert_error(402, "payment_required").contains("too low"));
}
