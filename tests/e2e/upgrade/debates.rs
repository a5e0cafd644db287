//! The debate server's store opens whole, and the work that was queued in it is done.

use std::process::Command;

use serde::Deserialize;
use serde_json::Value;
use tempfile::NamedTempFile;
use tollmesh_tests::{DebateClient, FrozenClock, Program, binary, eventually, run};

use super::store::{Request, StoreCopy, read_manifest, without_new_fields};

on_each_store!(
    {
        data_folder: "format-1/debate/data-folder",
        postgres: "format-1/debate/postgres",
        format_2_data_folder: "format-2/debate/data-folder",
        format_2_postgres: "format-2/debate/postgres",
    },
    [the_store_shows_what_its_maker_showed_also_after_a_restart, queued_work_is_done_and_an_open_checkout_can_be_paid]
);

/// By then the next attempts at the webhook and at the refill are both due.
const SECONDS_UNTIL_DUE: u64 = 60;

#[derive(Deserialize)]
struct Manifest {
    accounts: Value,
    /// Of the account that opened the checkout.
    session_token: String,
    /// What a gateway sends once the checkout's $5 are paid.
    unpaid_checkout_confirmation: Request,
    pending_webhook: PendingWebhook,
    pending_refill: PendingRefill,
}

#[derive(Deserialize)]
struct PendingWebhook {
    path: String,
    body: String,
    secret: String,
}

#[derive(Deserialize)]
struct PendingRefill {
    path: String,
    balance_key: String,
}

async fn the_store_shows_what_its_maker_showed_also_after_a_restart(name: &str) {
    let Manifest { accounts, pending_refill, pending_webhook, .. } = read_manifest(name);
    let mut store = StoreCopy::new(Program::Debate, name, &[]).await;
    // The secret of session tokens is in no manifest, so its row's name stands for it.
    let secrets = [&pending_refill.balance_key, &pending_webhook.secret, "meta/session-secret"];
    for secret in secrets {
        assert_eq!(has_in_clear(&store, secret).await, name.starts_with("format-1"));
    }
    for _ in 0..2 {
        store.daemon.start().await;
        let mut list = Command::new(binary("tollmesh-debate"));
        let listed =
            run(list.args(["account", "list", "--json", "--data-dir"]).arg(store.daemon.data_dir())).await;
        assert_eq!(without_new_fields(&listed.json(), &accounts), accounts);
        store.assert_answers_as_recorded().await;
        store.daemon.stop().await;
    }
    assert_eq!(store.upstream.calls(), 0);
    for secret in secrets {
        assert!(!has_in_clear(&store, secret).await);
    }
}

async fn queued_work_is_done_and_an_open_checkout_can_be_paid(name: &str) {
    let manifest: Manifest = read_manifest(name);
    let mut store = StoreCopy::new(Program::Debate, name, &[]).await;
    let due = FrozenClock { unix_time: store.clock.unix_time + SECONDS_UNTIL_DUE };
    store.daemon.freeze_clock(due);
    store.offline.open().await;
    store.daemon.start().await;
    let (endpoint, gateway) = (&store.upstream, &store.offline);

    let is_delivered = async || endpoint.log().iter().any(|seen| !seen.body.is_empty());
    eventually("the pending webhook is delivered", is_delivered).await;
    let (delivery, PendingWebhook { path, body, secret }) = (endpoint.last(), manifest.pending_webhook);
    assert_eq!((endpoint.calls(), &delivery.target, &delivery.body[..]), (1, &path, body.as_bytes()));
    let signature = hmac(&secret, &format!("{}.{body}", due.unix_time)).await;
    assert_eq!(
        delivery.header("x-consensable-signature").unwrap(),
        format!("t={},v1={signature}", due.unix_time)
    );

    gateway.until_called(1).await;
    let (refill, PendingRefill { path, balance_key }) = (gateway.last(), manifest.pending_refill);
    assert_eq!(
        (&refill.target, refill.header("authorization")),
        (&path, Some(&*format!("Bearer {balance_key}")))
    );

    let member = DebateClient::of(store.daemon.url(), &manifest.session_token);
    let micros =
        async || (member.get("/v1/user/credits").await["balance_usd"].as_f64().unwrap() * 1e6).round() as u64;
    let before = micros().await;
    manifest.unpaid_checkout_confirmation.to(&store.daemon).await.assert_status(200);
    assert_eq!(micros().await, before + 5_000_000);
}

/// Whether `secret` is anywhere in the store's file, free pages included, or in a row of its database.
async fn has_in_clear(store: &StoreCopy, secret: &str) -> bool {
    let Some(database) = &store.database else {
        let file = std::fs::read(store.daemon.data_dir().join("debate.redb")).unwrap();
        return String::from_utf8_lossy(&file).contains(secret);
    };
    let count =
        format!("SELECT count(*) FROM tollmesh_debate WHERE position('{secret}' IN key || value) > 0");
    database.query(&count).await.trim() != "0"
}

/// HMAC-SHA256, in hex.
async fn hmac(secret: &str, message: &str) -> String {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, message).unwrap();
    let ended =
        run(Command::new("openssl").args(["dgst", "-sha256", "-r", "-hmac", secret]).arg(file.path())).await;
    ended.stdout.split(' ').next().unwrap().to_owned()
}
