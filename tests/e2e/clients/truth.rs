//! However a paid call breaks off, each client's word on the money agrees with the facilitator's log.

use std::time::Duration;

use futures_util::future::join_all;
use tollmesh_payments::client::{Client as PayingClient, Request, Wallet};

use super::*;

#[derive(Clone, Copy, Debug)]
enum Surface {
    Rust,
    Fetch,
    Proxy,
    Mcp,
}

#[derive(Clone, Copy, Debug)]
struct Case {
    fault: Fault,
    /// In seconds.
    patience: u64,
    path: &'static str,
    says: &'static str,
    has_moved: bool,
    exit_code: i32,
}

const PAID: Case =
    Case { fault: Fault::None, patience: 600, path: "/a", says: "paid", has_moved: true, exit_code: 0 };
const NOT_PAID: Case = Case { says: "not_paid", has_moved: false, ..PAID };
const NO_RECEIPT: Case = Case { says: "no_receipt", patience: 0, exit_code: 5, ..PAID };

/// Which of the three things a text says. It must say only one.
fn word_in(text: &str) -> &'static str {
    let text = text.to_lowercase();
    let words = [("paid $0.001", "paid"), ("nothing was paid", "not_paid"), ("no receipt", "no_receipt")];
    match Vec::from_iter(words.into_iter().filter(|(phrase, _)| text.contains(phrase)))[..] {
        [(_, word)] => word,
        _ => panic!("not one word on the money: {text}"),
    }
}

async fn check_one(world: &World, surface: Surface, case: Case) {
    let front = Relay::to(world.gateway.url()).await;
    front.set(case.fault);
    // The front waits for whole replies, and so would hide one that breaks off.
    let address = if case.fault == Fault::None { world.gateway.url() } else { &front.url };
    let (user, patience) = (User::of(address), case.patience.to_string());
    let url = world.upstream.url(case.path);
    let job = json!({"target_url": url, "method": "POST"});
    let said = match surface {
        Surface::Rust => {
            let client = PayingClient::new(Wallet::load(&user.key_file()).unwrap());
            let request = Request::proxy(&address.parse().unwrap(), &job);
            let sent = client.patience(Duration::from_secs(case.patience)).send(&request).await;
            sent.map_or_else(|error| error.charge(), |reply| reply.charge()).name().to_owned()
        }
        Surface::Fetch => {
            let ended = user.run(&["fetch", "--patience", &patience, "-X", "POST", &url]).await;
            assert_eq!(ended.status.code(), Some(case.exit_code), "{case:?} {ended:?}");
            word_in(&ended.stderr).to_owned()
        }
        Surface::Proxy => {
            // As a seller, the gateway is paid for each call, so the facilitator sees each charge.
            let unused = Port::reserve();
            let flags = [
                "--patience",
                &patience,
                "--gateway",
                &unused.url(),
                "--seller",
                &format!("front={address}"),
            ];
            let proxy = user.proxy(&flags).await;
            let _ = proxy.client.post("/t/front/proxy", job.to_string()).try_send().await;
            proxy.charges(1).await[0]["charge"].as_str().unwrap().to_owned()
        }
        Surface::Mcp => {
            let session = user
                .mcp(&["--patience", &patience], json!([["fetch", {"url": url, "method": "POST"}]]))
                .await;
            word_in(&text_of(&session["results"][0])).to_owned()
        }
    };
    let moved = world.facilitator.paid_by(&user.wallet.address());
    assert_eq!((&*said, moved), (case.says, if case.has_moved { PRICE } else { 0 }), "{surface:?} {case:?}");
}

async fn check(world: &World, case: Case) {
    let surfaces = [Surface::Rust, Surface::Fetch, Surface::Proxy, Surface::Mcp];
    join_all(surfaces.map(|surface| check_one(world, surface, case))).await;
}

#[tokio::test]
async fn when_an_answer_is_lost_once_the_same_payment_gets_it() {
    let world = World::start().await;
    for fault in [Fault::TimeOutOneAnswer, Fault::CutOneAnswer] {
        check(&world, Case { fault, ..PAID }).await;
    }
    world.assert_calls_and_charges(8, 8);
}

#[tokio::test]
async fn when_no_answer_ever_comes_it_was_sent_with_no_receipt() {
    let world = World::start().await;
    check(&world, Case { fault: Fault::TimeOutAnswers, ..NO_RECEIPT }).await;
    check(&world, Case { fault: Fault::DropSends, has_moved: false, ..NO_RECEIPT }).await;
    world.facilitator.on_settle(Settle::Fail);
    check(&world, Case { has_moved: false, ..NO_RECEIPT }).await;
}

#[tokio::test]
async fn an_upstream_that_fails_after_the_payment_was_paid_for() {
    let world = World::start().await;
    check(&world, Case { path: "/hangup", exit_code: 6, ..PAID }).await;
    check(&world, Case { path: "/half", exit_code: 6, ..PAID }).await;
    world.assert_calls_and_charges(8, 8);
}

#[tokio::test]
async fn a_refusal_and_payments_that_are_down_are_plainly_not_paid() {
    let (upstream, facilitator) = (Upstream::start().await, Facilitator::start().await);
    let line = Relay::to(&facilitator.url()).await;
    let config = Config::with_facilitator(&facilitator).set("payments.facilitator_url", &line.url);
    let world = World { gateway: Daemon::run(Program::Node, config).await, upstream, facilitator };
    world.facilitator.on_settle(Settle::Refuse("insufficient_funds"));
    check(&world, Case { exit_code: 4, ..NOT_PAID }).await;
    // With a patience of 10 minutes, the test ends only if each client gives up soon.
    line.set(Fault::Down);
    check(&world, Case { exit_code: 6, ..NOT_PAID }).await;
    world.assert_calls_and_charges(0, 0);
}

#[tokio::test]
async fn a_client_says_what_it_is_waiting_for() {
    let world = World::start().await;
    world.facilitator.on_settle(Settle::Fail);
    let user = User::of(world.gateway.url());
    let mut fetch = Process::spawn(&mut user.command(&["fetch", &world.upstream.url("/a")]));
    eventually("it says so", async || fetch.stderr().contains("sending the same payment again")).await;
    world.facilitator.on_settle(Settle::Land);
    let ended = fetch.finish().await;
    assert_eq!((ended.status.code(), word_in(&ended.stderr)), (Some(0), "paid"));
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn a_debit_whose_answer_a_front_replaced_has_no_receipt_and_is_not_repeated() {
    let world = World::start().await;
    let front = Relay::to(world.gateway.url()).await;
    let user = User::of(&front.url);
    let key = user.succeed(&["balance", "buy", "1"]).await.stdout;
    front.set(Fault::TimeOutOneAnswer);
    let ended = user.run(&["fetch", "--balance-key", &key, &world.upstream.url("/a")]).await;
    assert_eq!((ended.status.code(), word_in(&ended.stderr)), (Some(5), "no_receipt"));
    assert_eq!(user.succeed(&["balance", "show", "--balance-key", &key]).await.stdout, "0.999\n");
}

#[tokio::test]
async fn the_proxy_tells_an_sdk_not_to_repeat_a_call_whose_answer_a_front_replaced() {
    let world = shop().await;
    let front = Relay::to(world.gateway.url()).await;
    let user = User::of(&front.url);
    let proxy = user.proxy(&[]).await;
    proxy.client.get("/t/shop/1").await.assert_status(200);
    front.set(Fault::TimeOutOneAnswer);
    let reply = proxy.client.post("/t/shop/echo", "order").await;
    assert_eq!((reply.status, reply.header("x-should-retry")), (524, Some("false")));
}
