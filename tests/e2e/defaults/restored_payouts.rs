//! A restored journal pays nothing out until its operator has seen what it would send.

use std::process::Command;

use http::Method;
use serde_json::json;
use tollmesh_payments::client::Family;
use tollmesh_tests::*;

use crate::chains::chain::Chain;

const FIVE_DOLLARS: u64 = 5_000_000;

async fn output(command: &mut Command) -> String {
    let ended = run(command).await;
    assert!(ended.status.success(), "{ended:?}");
    ended.stdout
}

async fn admin(daemon: &Daemon, words: &[&str]) -> String {
    output(admin_command(daemon, words).arg("--config").arg(daemon.config_file())).await
}

async fn back_up(daemon: &Daemon) -> String {
    let file = daemon.folder().join("books.bak").to_str().unwrap().to_owned();
    admin(daemon, &["backup", &file]).await;
    file
}

/// Buys a balance of $5 and closes it. Returns the payer, who then has that much credit.
async fn leave_credit(gateway: &Daemon, sign: impl AsyncFnOnce(&serde_json::Value) -> Payment) -> String {
    let purchase = gateway.post("/balance?usd=5", "").header("idempotency-key", "k");
    let payment = sign(&purchase.send().await.challenge()).await;
    let bought = purchase.paying(&payment).persist().await.assert_status(200).json();
    let bearer = format!("Bearer {}", bought["key"].as_str().unwrap());
    gateway.call(Method::DELETE, "/balance").header("authorization", &bearer).await.assert_status(200);
    eventually("all of it is credit", async || gateway.credit(payment.payer()).await == FIVE_DOLLARS).await;
    payment.payer().to_owned()
}

async fn leave_play_credit(gateway: &Daemon) -> String {
    leave_credit(gateway, async |challenge| Payer::random().sign(challenge)).await
}

/// Batches are due every second, so a coordinator that is not held would have paid by the end of this.
async fn assert_held(daemon: &Daemon) {
    outlast(3).await;
    for words in [&["payouts", "run"][..], &["payouts", "run", "--all"]] {
        run(&mut admin_command(daemon, words)).await.assert_failed_with(&["held", "payouts resume"]);
    }
    let listed = admin(daemon, &["payouts"]).await;
    assert!(listed.contains("5000000") && listed.contains("held"), "{listed}");
    assert!(daemon.log().contains("payouts are held"));
}

fn eager(config: Config) -> Config {
    config.set("payouts.interval", "1s")
}

#[tokio::test]
async fn a_credit_that_was_paid_after_the_backup_is_not_paid_again_until_resume() {
    let chain = Chain::start(Family::Evm).await;
    let config = chain.config().set(&chain.key("payout_key_file"), chain.key_file("payer1"));
    let mut original = Daemon::run(Program::Coordinator, &config).await;
    let payer = leave_credit(&original, async |challenge| chain.sign(challenge, json!({})).await).await;
    let (backup, before) = (back_up(&original).await, chain.balance(&payer).await);
    run(&mut admin_command(&original, &["payouts", "run"])).await;
    eventually("it is paid", async || chain.balance(&payer).await == before + FIVE_DOLLARS).await;
    original.stop().await;

    let mut restored = Daemon::new(Program::Coordinator, eager(config));
    assert!(admin(&restored, &["restore", &backup]).await.contains("payouts resume"));
    restored.start().await;
    assert_held(&restored).await;
    let unconfirmed = run(&mut admin_command(&restored, &["payouts", "resume"])).await;
    unconfirmed.assert_failed_with(&["not confirmed"]);
    assert!(unconfirmed.stdout.contains(&payer) && unconfirmed.stdout.contains("5000000"), "{unconfirmed:?}");
    restored.crash_and_restart().await;
    assert_held(&restored).await;
    assert_eq!(chain.balance(&payer).await, before + FIVE_DOLLARS);
}

#[tokio::test]
async fn a_payout_that_was_on_its_way_in_the_backup_waits_for_resume_too() {
    let chain = Chain::start(Family::Evm).await;
    let config = chain.config().set(&chain.key("payout_key_file"), chain.key_file("payer1"));
    let mut original = Daemon::run(Program::Coordinator, &config).await;
    let payer = leave_credit(&original, async |challenge| chain.sign(challenge, json!({})).await).await;
    let before = chain.balance(&payer).await;
    // The payout is set aside, and cannot be signed.
    chain.relay.intercept(|_, call| (call["method"] == "eth_estimateGas").then(|| (502, json!({}))));
    run(&mut admin_command(&original, &["payouts", "run"])).await.assert_failed_with(&["not landed"]);
    let backup = back_up(&original).await;
    original.kill();
    chain.relay.intercept(|_, _| None);

    let mut restored = Daemon::new(Program::Coordinator, eager(config));
    admin(&restored, &["restore", &backup]).await;
    restored.start().await;
    assert_held(&restored).await;
    assert_eq!(chain.balance(&payer).await, before);
    let shown = admin(&restored, &["payouts", "resume", "--yes"]).await;
    assert!(shown.contains(&payer) && shown.contains("sending"), "{shown}");
    eventually("it is paid", async || chain.balance(&payer).await == before + FIVE_DOLLARS).await;
    restored.crash_and_restart().await;
    assert!(admin(&restored, &["payouts", "resume"]).await.contains("not held"));
}

#[tokio::test]
async fn copying_a_backup_into_place_does_not_avoid_the_hold_and_nor_does_a_move_to_postgres() {
    let (original, database) =
        (Daemon::run(Program::Coordinator, Config::sandbox()).await, Postgres::start().await);
    let payer = leave_play_credit(&original).await;
    let backup = back_up(&original).await;

    let mut copied = Daemon::new(Program::Coordinator, eager(Config::sandbox()));
    std::fs::create_dir(copied.data_dir()).unwrap();
    std::fs::copy(&backup, copied.data_dir().join("journal.redb")).unwrap();
    copied.refusal().await.assert_failed_with(&["journal.redb"]);

    let shared = eager(Config::sandbox()).set("database_url", database.url());
    let mut moved = Daemon::new(Program::Coordinator, Config::sandbox());
    admin(&moved, &["restore", &backup]).await;
    moved.configure(&shared);
    admin(&moved, &["move-journal"]).await;
    moved.start().await;
    let second = Daemon::run(Program::Coordinator, &shared).await;
    tokio::join!(assert_held(&moved), assert_held(&second));
    admin(&second, &["payouts", "resume", "--yes"]).await;
    eventually("the primary pays it", async || moved.credit(&payer).await == 0).await;
}

#[tokio::test]
async fn a_database_from_a_dump_is_held_and_one_that_was_only_restarted_is_not() {
    let mut database = Postgres::start().await;
    // An ordinary role, as on a managed server.
    database.query(&format!("CREATE ROLE owner LOGIN PASSWORD '{}'", Postgres::PASSWORD)).await;
    for name in ["first", "second"] {
        database.query(&format!("CREATE DATABASE {name} OWNER owner")).await;
    }
    let server = database.url().replace("tollmesh:", "owner:").strip_suffix("postgres").unwrap().to_owned();
    let [first, second] = ["first", "second"].map(|name| format!("{server}{name}"));
    let mut original = Daemon::run(Program::Coordinator, Config::sandbox().set("database_url", &first)).await;
    let payer = leave_play_credit(&original).await;
    original.stop().await;
    let copy = r#"pg_dump "$0" | psql -Xq -v ON_ERROR_STOP=1 "$1""#;
    output(Command::new("sh").args(["-c", copy, &first, &second])).await;

    let mut restored =
        Daemon::run(Program::Coordinator, eager(Config::sandbox()).set("database_url", &second)).await;
    assert_held(&restored).await;
    restored.stop().await;
    restored.start().await;
    assert_held(&restored).await;
    assert_eq!(restored.credit(&payer).await, FIVE_DOLLARS);
    restored.stop().await;

    let psql = async |sql: &str| output(Command::new("psql").args(["-Xq", "-c", sql, &first])).await;
    psql("VACUUM (FULL, FREEZE)").await;
    database.restart().await;
    original.start().await;
    assert!(admin(&original, &["payouts", "resume"]).await.contains("not held"));
    original.stop().await;

    // What the docs say to do after a recovery that cannot be detected.
    let by_hand = "INSERT INTO tollmesh_records VALUES ('payouts.hold', 'held', '') ON CONFLICT DO NOTHING;";
    assert!(std::fs::read_to_string(repository().join("docs/operating.md")).unwrap().contains(by_hand));
    psql(by_hand).await;
    original.start().await;
    assert_held(&original).await;
}

#[tokio::test]
async fn one_transfer_is_recorded_by_hand_only_once() {
    let gateway = Daemon::run(Program::Coordinator, Config::sandbox()).await;
    let payer = leave_play_credit(&gateway).await;
    let words = ["payouts", "resolve", payer.as_str(), "--transaction", "0xabc", "--usd", "2"];
    admin(&gateway, &words).await;
    run(&mut admin_command(&gateway, &words)).await.assert_failed_with(&["recorded already"]);
    assert_eq!(gateway.credit(&payer).await, FIVE_DOLLARS - 2_000_000);
}

#[tokio::test]
async fn a_transfer_that_is_on_record_does_not_finish_another_payout() {
    let chain = Chain::start(Family::Evm).await;
    let config = chain.config().set(&chain.key("payout_key_file"), chain.key_file("payer1"));
    let gateway = Daemon::run(Program::Coordinator, &config).await;
    let payer = leave_credit(&gateway, async |challenge| chain.sign(challenge, json!({})).await).await;
    let words = ["payouts", "resolve", payer.as_str(), "--transaction", "0xabc", "--usd", "2"];
    admin(&gateway, &words).await;
    // The rest is set aside, and cannot be signed.
    chain.relay.intercept(|_, call| (call["method"] == "eth_estimateGas").then(|| (502, json!({}))));
    run(&mut admin_command(&gateway, &["payouts", "run"])).await.assert_failed_with(&["not landed"]);
    run(&mut admin_command(&gateway, &words[..5])).await.assert_failed_with(&["recorded already"]);
}
