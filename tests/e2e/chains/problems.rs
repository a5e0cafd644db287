//! What stops sales is shown in `/health`, the log, `check` and the metrics, and is never blamed on a payer.

use serde_json::{Value, json};
use tollmesh_payments::client::Family;
use tollmesh_tests::*;

use super::chain::{Chain, Shop, problems};
use super::relay::Relay;

async fn check(gateway: &Daemon) -> Finished {
    let mut command = std::process::Command::new(binary("tollmesh-node"));
    run(command
        .args(["check", "--config"])
        .arg(gateway.config_file())
        .arg("--data-dir")
        .arg(gateway.data_dir()))
    .await
}

#[tokio::test]
async fn a_low_fee_key_shows_everywhere_before_and_when_it_is_empty() {
    let chain = Chain::start(Family::Evm).await;
    let settler = chain.text("/facilitator/address").to_owned();
    // A hundredth of an ether, which pays for a few transactions.
    chain.rpc("anvil_setBalance", json!([settler, "0x2386f26fc10000"])).await;
    let shop = Shop::on(chain, |config| config).await;
    assert_eq!(problems(&shop.gateway).await, ["fee_key_low"]);
    shop.gateway.get("/ready").await.assert_status(200);

    shop.chain.rpc("anvil_setBalance", json!([settler, "0x1000"])).await;
    let call = shop.order(1).paying(&shop.payment().await);
    call.send().await.assert_error(503, "payments_unavailable");
    eventually("it is not ready", async || shop.gateway.get("/ready").await.status == 503).await;
    assert!(problems(&shop.gateway).await.contains(&"fee_key_low".to_owned()));
    assert!(shop.gateway.get("/metrics").await.text().contains("tollmesh_problem{code=\"fee_key_low\"} 1"));
    assert!(shop.gateway.log().contains("fee_key_low"));
    let checked = check(&shop.gateway).await;
    assert!(
        !checked.status.success()
            && checked.stdout.contains("fee_key_low")
            && checked.stdout.contains(&settler)
    );

    shop.chain.rpc("anvil_setBalance", json!([settler, "0x3635c9adc5dea00000"])).await;
    eventually("all is well", async || problems(&shop.gateway).await.is_empty()).await;
    shop.gateway.get("/ready").await.assert_status(200);
    call.persist().await.assert_status(200);
}

#[tokio::test]
async fn a_facilitators_own_failures_get_503_and_are_logged_as_a_problem() {
    let (facilitator, upstream) = (Facilitator::start().await, Upstream::start().await);
    let relay = Relay::to(&facilitator.url()).await;
    let gateway = Daemon::run(
        Program::Node,
        Config::with_facilitator(&facilitator).set("payments.facilitator_url", &relay.url),
    )
    .await;
    let (invalid, failed) = (
        |reason| json!({"isValid": false, "invalidReason": reason}),
        |reason| json!({"success": false, "errorReason": reason}),
    );
    let cases = [
        (
            "/settle",
            402,
            json!({"errorType": "payment_method_required"}),
            "payment_method_required",
            "payments_unavailable",
        ),
        ("/verify", 401, Value::Null, "401 Unauthorized", "payments_unavailable"),
        (
            "/verify",
            400,
            invalid("request_blocked_by_location"),
            "request_blocked_by_location",
            "payments_unavailable",
        ),
        (
            "/settle",
            400,
            failed("invalid_exact_evm_failed_to_get_balance"),
            "failed_to_get_balance",
            "payments_unavailable",
        ),
        ("/settle", 400, failed("settle_exact_node_failure"), "node_failure", "settlement_pending"),
        (
            "/settle",
            400,
            failed("invalid_exact_evm_failed_to_execute_transfer"),
            "failed_to_execute_transfer",
            "settlement_pending",
        ),
    ];
    assert!(problems(&gateway).await.is_empty());
    for (order, (route, status, body, logged, code)) in cases.into_iter().enumerate() {
        relay.intercept(move |path, _| (path == route).then(|| (status, body.clone())));
        gateway.submit(&upstream.url("/orders"), json!(order)).buy().await.assert_error(503, code);
        eventually(logged, async || gateway.log().contains(logged)).await;
        assert_eq!(problems(&gateway).await, ["payments_unavailable"]);
    }
}

#[tokio::test]
async fn check_refuses_a_live_config_over_a_folder_of_play_money() {
    let (mut gateway, facilitator) =
        (Daemon::run(Program::Node, Config::sandbox()).await, Facilitator::start().await);
    gateway.stop().await;
    let live = Config::with_facilitator(&facilitator).set("payments.evm.network", "eip155:8453");
    gateway.configure(live.set("payments.evm.pay_to", Payer::random().address()));
    check(&gateway).await.assert_failed_with(&["sandbox money"]);
}

#[tokio::test]
async fn an_icp_ledger_without_approvals_is_named_at_start() {
    let chain = Chain::with(Family::Icp, json!({"withoutApprovals": true})).await;
    Daemon::new(Program::Node, chain.config())
        .refusal()
        .await
        .assert_failed_with(&["payments.icp", "ICRC-2"]);
}
