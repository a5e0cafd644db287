//! A short config works, and a wrong one explains itself before a port opens or a file is made.

use tollmesh_tests::*;

fn valid() -> String {
    format!("[payments.evm]\nnetwork = \"{NETWORK}\"\npay_to = \"{PAY_TO}\"\nsettle = \"sandbox\"\n")
}

async fn assert_refused(program: Program, text: &str, words: &[&str]) {
    let mut daemon = Daemon::new(program, text);
    daemon.refusal().await.assert_failed_with(words);
    assert!(!daemon.journal_folder().exists(), "a journal was made for: {text}");
}

#[tokio::test]
async fn a_wrong_setting_is_named_with_its_file_its_line_and_what_was_expected() {
    for (section, line, words) in [
        ("limits", r#"upstream_timeout = "5 minuts""#, ["5 minuts", "duration"]),
        ("limits", "upstream_timeout = 30", ["30", "duration"]),
        ("limits", r#"request_size = "lots""#, ["lots", "size"]),
        ("limits", "requests_per_second = -1", ["-1", "expected"]),
        ("limits", r#"request_sise = "1MiB""#, ["request_sise", "request_size"]),
        ("upstream", r#"allow_loopback = "yes""#, ["yes", "boolean"]),
        ("payments", r#"request_price = "cheap""#, ["request_price", "expected dollars"]),
        ("cache", r#"memory_size = "1MiB"#, ["", ""]),
    ] {
        let text = format!("{}\n[{section}]\n{line}\n", valid());
        for program in [Program::Node, Program::Coordinator, Program::Dev] {
            assert_refused(program, &text, &["tollmesh.toml:7", words[0], words[1]]).await;
        }
    }
}

#[tokio::test]
async fn a_wrong_payment_setting_is_named_with_its_line() {
    for (right, wrong, words) in [
        (NETWORK, "eip155:base", ["tollmesh.toml:2", "network"]),
        (PAY_TO, "0x1234", ["tollmesh.toml:3", "pay_to"]),
        ("sandbox", "trust", ["tollmesh.toml:4", "settle"]),
    ] {
        assert_refused(Program::Node, &valid().replace(right, wrong), &words).await;
    }
}

#[tokio::test]
async fn who_is_paid_and_how_has_no_default() {
    assert_refused(Program::Node, "", &["tollmesh.toml", "payments"]).await;
    let without_payee = Config::sandbox().unset("payments.evm.pay_to");
    assert_refused(Program::Node, &without_payee.to_string(), &["tollmesh.toml", "pay_to"]).await;
    assert_refused(Program::Node, &valid().replace("sandbox", "facilitator"), &["facilitator_url"]).await;
}

#[tokio::test]
async fn a_missing_file_or_a_taken_port_is_named() {
    let mut daemon = Daemon::new(Program::Node, Config::sandbox().set("upstream.ca_file", "missing.pem"));
    daemon.refusal().await.assert_failed_with(&["missing.pem"]);

    std::fs::remove_file(daemon.config_file()).unwrap();
    daemon.refusal().await.assert_failed_with(&["tollmesh.toml"]);

    daemon.configure(valid());
    let address = daemon.port().address();
    let _taken = std::net::TcpListener::bind(address).unwrap();
    daemon.refusal().await.assert_failed_with(&[&address.to_string()]);
}

#[tokio::test]
async fn a_config_saved_with_a_bom_and_crlf_works() {
    let gateway = Daemon::run(Program::Node, format!("\u{feff}{}", valid().replace('\n', "  \r\n"))).await;
    assert_eq!(gateway.challenge().await["accepts"][0]["payTo"], PAY_TO);
}

#[tokio::test]
async fn the_daemons_start_on_their_example_configs() {
    for (program, file) in [(Program::Node, "node.toml"), (Program::Coordinator, "coordinator.toml")] {
        let text = std::fs::read_to_string(repository().join("config").join(file)).unwrap();
        // An example that named a public service would make this test call it.
        let settings = text.lines().map(|line| line.split('#').next().unwrap());
        assert_eq!(
            settings.filter(|line| line.contains("://") && !line.contains("127.0.0.1")).count(),
            0,
            "{file}"
        );

        let mut daemon = Daemon::run(program, text).await;
        assert_eq!(daemon.get("/health").await.json()["status"], "healthy");
        assert!(!daemon.challenge().await["accepts"].as_array().unwrap().is_empty());
        daemon.stop().await;
    }
}
