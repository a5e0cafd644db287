//! `POST /node/join`: its errors, its price, and its money through failures.

use futures_util::future::join_all;
use serde_json::{Value, json};
use tollmesh_tests::*;

use super::impostor::{Conduct, Impostor};
use super::{assert_size_and_price, listed};

const DOLLAR: u64 = 1_000_000;

fn amounts(mesh: &Mesh) -> Vec<u64> {
    let mut amounts: Vec<u64> =
        mesh.facilitator.transfers().iter().map(|transfer| transfer.amount / DOLLAR).collect();
    amounts.sort_unstable();
    amounts
}

fn names(object: &Value) -> Vec<&str> {
    object.as_object().unwrap().keys().map(String::as_str).collect()
}

#[track_caller]
fn assert_has(object: &Value, wanted: &str) {
    for name in wanted.split_whitespace() {
        assert!(names(object).contains(&name), "no {name} in {object}");
    }
}

#[tokio::test]
async fn a_join_by_its_test_endpoint_has_every_documented_field() {
    let mesh = Mesh::start(0).await;
    let mut node = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    node.form["region"] = "eu-west".into();
    let reply = node.paid_join().await.await;
    let joined = reply.assert_status(200).json();
    assert_has(&joined, "benchmark_score processing_time_ms next_steps");
    let expected = json!({
        "success": true, "node_id": node.id(), "domain": format!("{}.tollmesh.test", node.id()), "status": "active",
        "ipv6": "2001:db8::1", "ipv4": "127.0.0.1", "port": node.form["port"], "price_paid": 100,
    });
    names(&expected).into_iter().for_each(|name| assert_eq!(joined[name], expected[name], "{name}"));
    assert!(joined["next_steps"][3].as_str().unwrap().contains("did not answer on 2001:db8::1"));
    assert_eq!(reply.receipt().unwrap()["transaction"], mesh.facilitator.transfers()[0].transaction);

    let entry = &listed(&mesh.gateway).await["nodes"][0];
    assert_has(entry, "node_id domain status region benchmark_score ipv6 ipv4 port created_at heartbeat");
    let status = node.status().await.json();
    assert_has(&status, "node_id domain status region created_at updated_at");
    assert_has(&status["capabilities"], "benchmark_score fetch_latency cpu_performance ipv6 ipv4 port");
    assert_has(&status["heartbeat"], "last_seen rps p95_ms");
    assert_eq!(
        (&entry["region"], &entry["benchmark_score"]),
        (&"eu-west".into(), &joined["benchmark_score"])
    );
    assert!(!format!("{entry}{status}").contains("ops@example.com"));
    let health = mesh.gateway.get("/health").await.json();
    assert_eq!(health["nodes"], json!({"total_nodes": 1, "current_join_price": 150}));
}

#[tokio::test]
async fn an_invalid_join_gets_400_before_any_challenge() {
    let mesh = Mesh::start(0).await;
    let node = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    let required =
        ["pubkey_pem", "alg", "ipv6", "port", "test_endpoint", "contact", "evm_address", "solana_address"];
    let wrong = [
        ("alg", json!("rsa")),
        ("alg", json!("secp256k1")),
        ("pubkey_pem", json!("-----BEGIN PUBLIC KEY-----\nAAAA\n-----END PUBLIC KEY-----")),
        ("ipv6", json!("127.0.0.1")),
        ("ipv6", json!("not:an:address")),
        ("ipv4", json!("::1")),
        ("port", json!(0)),
        ("port", json!(65536)),
        ("port", json!("http")),
        ("test_endpoint", json!("health")),
        ("contact", json!("x".repeat(300))),
        ("contact", json!(5)),
        ("evm_address", json!("0x1234")),
        ("evm_address", json!("11".repeat(21))),
        ("solana_address", json!("1".repeat(31))),
        ("solana_address", json!("2".repeat(45))),
        ("solana_address", json!(PAY_TO)),
        ("icp_address", json!(PAY_TO)),
        ("region", json!("eu,us")),
    ];
    for (field, value) in required.map(|field| (field, Value::Null)).into_iter().chain(wrong) {
        let mut form = node.form.clone();
        form[field] = value;
        let error =
            mesh.gateway.post("/node/join", form.to_string()).await.assert_error(400, "invalid_request");
        assert!(error.starts_with(field), "{form}: {error}");
    }
    for body in ["[]", "null", "{"] {
        mesh.gateway.post("/node/join", body).await.assert_error(400, "invalid_request");
    }

    let mut untidy = node.form.clone();
    (untidy["alg"], untidy["port"], untidy["ipv6"]) =
        (" ED25519 ".into(), "8080".into(), "[2001:DB8::1]".into());
    mesh.gateway.post("/node/join", format!("\u{feff}{untidy:#}\r\n")).await.challenge();
    assert_eq!(node.trials(), 0);
}

#[tokio::test]
async fn a_test_endpoint_is_under_the_guard() {
    let mesh = Mesh::with(0, |config| config.set("upstream.allow_loopback", false)).await;
    let mut node = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    node.join().await.assert_error(403, "forbidden_target");
    node.form["test_endpoint"] = format!("http://localhost:{}/health", node.form["port"]).into();
    node.paid_join().await.await.assert_error(400, "benchmark_failed");
    assert_eq!((node.trials(), mesh.facilitator.settle_calls()), (0, 0));
}

#[tokio::test]
async fn an_empty_join_is_challenged_without_icp_and_never_charged() {
    let dev = Daemon::run(Program::Dev, "").await;
    for body in ["", "{}"] {
        let call = dev.post("/node/join", body);
        let challenge = call.send().await.challenge();
        let offers = challenge["accepts"].as_array().unwrap().iter();
        assert_eq!(
            offers.map(|offer| json!([offer["scheme"], offer["amount"]])).collect::<Vec<_>>(),
            ["exact", "exact", "batch-settlement"].map(|scheme| json!([scheme, "200000000"]))
        );
        call.paying(&Payer::random().sign(&challenge)).await.assert_error(400, "invalid_request");
    }
}

#[tokio::test]
async fn an_address_or_a_key_that_is_registered_gets_409_and_an_unanswered_address_reserves_nothing() {
    let mesh = Mesh::start(1).await;
    let (mut first, second) = (
        Impostor::start(&mesh.gateway, Conduct::Honest).await,
        Impostor::start(&mesh.gateway, Conduct::Honest).await,
    );
    let own = first.form.clone();
    (first.form["ipv6"], first.form["port"]) =
        ("0::1".into(), mesh.nodes[0].daemon.port().address().port().into());
    let refused = first.join().await;
    assert_eq!(refused.assert_error(409, "already_registered"), "IPv6 already registered");
    assert_eq!(refused.json()["existing_node_id"], mesh.nodes[0].id);

    first.form = own;
    first.paid_join().await.await.assert_status(200);
    assert_eq!(first.join().await.assert_status(409).json()["existing_node_id"], first.id());
    second.paid_join().await.await.assert_status(200);
    assert_eq!(amounts(&mesh), [100, 150, 200]);
}

#[tokio::test]
async fn a_node_that_fakes_its_score_is_refused_and_its_payment_stays_usable() {
    let mesh = Mesh::start(0).await;
    let payment = Payer::random().sign(&mesh.gateway.post("/node/join", "").await.challenge());
    for conduct in [
        Conduct::SkipsTheHashing,
        Conduct::SkipsTheFetch,
        Conduct::SignsWithAnotherKey,
        Conduct::ClaimsAScore,
    ] {
        let mut node = Impostor::start(&mesh.gateway, conduct).await;
        node.form["benchmark_score"] = 100.into();
        let refused = node.join().paying(&payment).await;
        refused.assert_error(400, "benchmark_failed");
        assert_eq!(
            (&refused.json()["score"], &refused.json()["required_score"]),
            (&0.into(), &60.into()),
            "{conduct:?}"
        );
        assert!(node.trials() > 0);
    }
    assert_size_and_price(&mesh.gateway, 0, 100).await;
    assert_eq!(mesh.facilitator.settle_calls(), 0);
    Impostor::start(&mesh.gateway, Conduct::Honest).await.join().paying(&payment).await.assert_status(200);
}

#[tokio::test]
async fn a_slow_node_is_told_what_was_measured() {
    let mesh = Mesh::start(0).await;
    let refused = Impostor::start(&mesh.gateway, Conduct::Dawdles).await.paid_join().await.await;
    assert_eq!(refused.assert_error(400, "benchmark_failed"), "Node performance below minimum requirements");
    let figure = |pointer| refused.json().pointer(pointer).and_then(Value::as_u64).unwrap();
    assert!(
        (1..60).contains(&figure("/score")) && figure("/details/fetch/avg_latency_ms") >= 700,
        "{refused:?}"
    );
    assert!((1..30_000).contains(&figure("/details/cpu/hashes_per_second")));
    assert_eq!(mesh.facilitator.settle_calls(), 0);
}

#[tokio::test]
async fn a_stranger_cannot_register_a_node_with_addresses_of_its_own() {
    let mesh = Mesh::start(0).await;
    let mut victim = Node::init(&mesh.gateway, &[]).await;
    victim.daemon.start().await;
    let pem = std::fs::read_to_string(victim.daemon.folder().join("tollmesh.key")).unwrap();
    let mut stranger = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    stranger.form["pubkey_pem"] = tollmesh_link::SecretKey::from_pem(&pem).unwrap().public_pem().into();
    let refused = stranger.paid_join().await.await;
    assert!(
        refused.assert_status(400).json()["details"]["reason"].as_str().unwrap().contains("reward addresses")
    );
    assert_size_and_price(&mesh.gateway, 0, 100).await;
}

#[tokio::test]
async fn ten_joins_at_once_pay_each_price_once() {
    let mesh = Mesh::start(0).await;
    let mut nodes = join_all((0..10).map(|_| Node::init(&mesh.gateway, &[]))).await;
    join_all(nodes.iter_mut().map(|node| node.daemon.start())).await;
    let joins = nodes.iter_mut().map(|node| {
        // The last of them may sign for each of the ten prices.
        let mut join = node.join_command(None);
        join.args(["--max-price", "3250"]);
        node.join_by(join)
    });
    let joined = join_all(joins).await;

    let prices: Vec<u64> = (100..=550).step_by(50).collect();
    let mut told: Vec<u64> = joined.iter().map(|joined| joined["price_paid"].as_u64().unwrap()).collect();
    told.sort_unstable();
    assert_eq!((told, amounts(&mesh), mesh.facilitator.settle_calls()), (prices.clone(), prices, 10));
    assert_size_and_price(&mesh.gateway, 10, 600).await;
    assert!(
        listed(&mesh.gateway).await["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .all(|node| node["status"] == "active")
    );
}

#[tokio::test]
async fn a_join_that_is_overtaken_is_challenged_again_uncharged() {
    let mesh = Mesh::start(0).await;
    let (slow, quick) = (
        Impostor::start(&mesh.gateway, Conduct::Honest).await,
        Impostor::start(&mesh.gateway, Conduct::Honest).await,
    );
    let (paused, overtaking) = (slow.pause.lock().await, quick.paid_join().await);
    let joining = tokio::spawn(slow.paid_join().await.into_future());
    slow.until_tried().await;
    overtaking.await.assert_status(200);
    drop(paused);
    assert_eq!(joining.await.unwrap().challenge()["accepts"][0]["amount"], "150000000");
    assert_eq!(amounts(&mesh), [100]);
}

#[tokio::test]
async fn thirteen_callers_with_one_payment_are_one_join() {
    let mesh = Mesh::start(0).await;
    let node = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    let call = node.paid_join().await;
    for reply in join_all((0..13).map(|_| call.persist())).await {
        assert_eq!(reply.assert_status(200).json()["node_id"], node.id());
    }
    assert_eq!((amounts(&mesh), mesh.facilitator.settle_calls()), (vec![100], 1));
}

#[tokio::test]
async fn a_refused_settlement_or_a_crash_in_the_benchmark_leaves_nothing() {
    let mut mesh = Mesh::start(0).await;
    let node = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    let call = node.paid_join().await;
    let paused = node.pause.lock().await;
    tokio::select! {
        reply = call.send() => panic!("{reply:?}"),
        () = node.until_tried() => mesh.gateway.crash_and_restart().await,
    }
    drop(paused);
    assert_size_and_price(&mesh.gateway, 0, 100).await;
    assert_eq!(mesh.facilitator.settle_calls(), 0);

    mesh.facilitator.on_settle(Settle::Refuse("insufficient_funds"));
    let call = mesh.gateway.post("/node/join", node.form.to_string());
    assert!(call.buy().await.assert_error(402, "payment_required").contains("insufficient"));
    assert_size_and_price(&mesh.gateway, 0, 100).await;
    mesh.facilitator.on_settle(Settle::Land);
    call.buy().await.assert_status(200);
}

#[tokio::test]
async fn a_pending_join_keeps_its_place_through_a_crash_and_ends_when_its_money_lands() {
    let mut mesh = Mesh::start(0).await;
    let node = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    let payment = Payer::random().sign(&node.join().await.challenge());
    mesh.facilitator.on_settle(Settle::Fail);
    node.join().paying(&payment).await.assert_error(503, "settlement_pending");
    mesh.gateway.crash_and_restart().await;

    let call = mesh.gateway.post("/node/join", node.form.to_string());
    assert_size_and_price(&mesh.gateway, 0, 150).await;
    call.send().await.assert_error(503, "settlement_pending");
    call.paying(&payment).await.assert_error(503, "settlement_pending");
    mesh.facilitator.on_settle(Settle::Land);
    eventually("it is registered with no caller", async || listed(&mesh.gateway).await["total"] == 1).await;
    assert_eq!(call.paying(&payment).await.assert_status(200).json()["price_paid"], 100);
    assert_eq!(amounts(&mesh), [100]);

    let other = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    other.join().paying(&payment).await.assert_error(402, "payment_required");
}

#[tokio::test]
async fn a_join_whose_money_lands_after_its_window_is_credited() {
    let mesh = Mesh::with(0, |config| config.set("limits.payment_window", "2s")).await;
    let node = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    let payment = Payer::random().sign(&node.join().await.challenge());
    mesh.facilitator.on_settle(Settle::Fail);
    node.join().paying(&payment).await.assert_error(503, "settlement_pending");
    eventually("its place is freed", async || listed(&mesh.gateway).await["current_join_price"] == 100).await;
    mesh.facilitator.on_settle(Settle::Land);
    eventually("it is credited", async || mesh.gateway.credit(payment.payer()).await == 100 * DOLLAR).await;
    node.status().await.assert_error(404, "not_found");
}

#[tokio::test]
async fn a_balance_pays_for_a_join_and_a_full_network_refuses_one_uncharged() {
    let mesh = Mesh::with(0, |config| config.set("nodes.max_nodes", 1)).await;
    let key = mesh.gateway.post("/balance?usd=300", "").buy().await.json()["key"].take();
    let bearer = format!("Bearer {}", key.as_str().unwrap());
    for status in [200, 503] {
        let node = Impostor::start(&mesh.gateway, Conduct::Honest).await;
        node.join().header("authorization", &bearer).await.assert_status(status);
    }
    assert_eq!(
        mesh.gateway.get("/balance").header("authorization", &bearer).await.json()["balance_usd"],
        200
    );
}
