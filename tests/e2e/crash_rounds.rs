//! Crashes under paid load, of one gateway and in a cluster, after which the books must balance for every single payment.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tollmesh_tests::*;

const CALLERS: usize = 12;
const WINDOW_SECONDS: u64 = 10;

/// One request with a path and a payer of its own, so that the logs show what became of its money.
struct Order {
    path: String,
    is_write: bool,
    call: Call,
    payer: Payer,
    payment: Payment,
    /// The last answer, if one settled the matter.
    answer: Option<Reply>,
}

/// Sends orders until told to stop. Every third caller gives an order up at its first failure, which
/// leaves money that bought nothing; the others repeat it with the same payment, as a good client does.
/// Each try goes to any of the `gateways`.
async fn caller(
    number: usize,
    gateways: Vec<Client>,
    base: String,
    challenge: Value,
    stop: Arc<AtomicBool>,
) -> Vec<Order> {
    let (gives_up, is_write) = (number.is_multiple_of(3), number % 4 != 1);
    let mut orders = Vec::new();
    while !stop.load(Ordering::SeqCst) {
        let path = format!("/slow/{}/{number}-{}", rand::random_range(0..40), orders.len());
        let method = if is_write { "POST" } else { "GET" };
        let request = json!({"target_url": format!("{base}{path}"), "method": method});
        let call = || {
            gateways[rand::random_range(0..gateways.len())]
                .proxy(request.clone())
                .header("idempotency-key", "k")
        };
        let payer = Payer::random();
        let payment = payer.sign(&challenge);
        let answer = loop {
            // A frozen gateway answers nothing, and the others must stay busy meanwhile.
            match timeout(Duration::from_secs(3), call().paying(&payment).try_send()).await {
                Ok(Ok(reply)) if reply.status != 503 => break Some(reply),
                _ => sleep(Duration::from_millis(100)).await,
            }
            if gives_up {
                break None;
            }
        };
        orders.push(Order { path, is_write, call: call(), payer, payment, answer });
    }
    orders
}

/// Whether an answer says that the order was served, rather than that its payment's time had run out.
fn is_served(reply: &Reply) -> bool {
    match reply.status {
        200 => true,
        402 => false,
        _ => !reply.assert_error(502, "outcome_unknown").is_empty(),
    }
}

struct Load {
    callers: Vec<JoinHandle<Vec<Order>>>,
    stop: Arc<AtomicBool>,
}

impl Load {
    async fn start(gateways: Vec<Client>, upstream: &Upstream, facilitator: &Facilitator) -> Self {
        facilitator.on_settle(Settle::LandSlowly(Duration::from_millis(10)));
        // So that only the gateway's own journal stands between a payment and a second use.
        facilitator.forgive_duplicates();
        let (challenge, stop) = (gateways[0].challenge().await, Arc::new(AtomicBool::new(false)));
        let spawn = |number| {
            tokio::spawn(caller(number, gateways.clone(), upstream.url(""), challenge.clone(), stop.clone()))
        };
        Self { callers: (0..CALLERS).map(spawn).collect(), stop }
    }

    async fn finish(self) -> Vec<Order> {
        self.stop.store(true, Ordering::SeqCst);
        eventually("every caller has its answer", async || {
            self.callers.iter().all(|caller| caller.is_finished())
        })
        .await;
        let mut orders = Vec::new();
        for caller in self.callers {
            orders.extend(caller.await.unwrap());
        }
        orders
    }
}

fn short_window(config: Config) -> Config {
    config.set("limits.payment_window", format!("{WINDOW_SECONDS}s"))
}

async fn until_busy(upstream: &Upstream) {
    upstream.until_called(upstream.calls() + CALLERS).await;
    sleep(Duration::from_millis(rand::random_range(0..200))).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn rounds_of_kill_9_under_load_repeat_no_write_and_lose_no_money() {
    let mut world = World::with(short_window).await;
    let load = Load::start(vec![world.gateway.clone()], &world.upstream, &world.facilitator).await;
    for _ in 0..size("TOLLMESH_TEST_CRASH_ROUNDS", 12) {
        until_busy(&world.upstream).await;
        world.gateway.crash_and_restart().await;
    }
    audit_crashes(&load.finish().await, &world.gateway, &world.upstream, &world.facilitator).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn kills_freezes_and_database_restarts_in_a_cluster_repeat_no_write_and_lose_no_money() {
    let mut cluster = Cluster::with(3, |config, _| short_window(config)).await;
    let gateways = cluster.coordinators.iter().map(|coordinator| Client::new(coordinator.url())).collect();
    let load = Load::start(gateways, &cluster.upstream, &cluster.facilitator).await;
    let (end, mut rounds) =
        (Instant::now() + Duration::from_secs(size("TOLLMESH_TEST_CHAOS_SECONDS", 0) as u64), 0);
    while rounds == 0 || Instant::now() < end {
        rounds += 1;
        for fault in ["mid-write", "database", "kill", "database", "mid-write", "database", "kill", "freeze"]
        {
            until_busy(&cluster.upstream).await;
            let victim = &mut cluster.coordinators[rand::random_range(0..3)];
            match fault {
                "kill" => victim.crash_and_restart().await,
                // By chance alone, all of so few kills can miss the writes in flight.
                "mid-write" => {
                    cluster.upstream.hold();
                    sleep(Duration::from_millis(500)).await;
                    victim.kill();
                    cluster.upstream.release();
                    victim.start().await;
                }
                "database" => {
                    cluster.database.restart().await;
                    cluster.until_serving().await;
                }
                _ => {
                    victim.freeze().await;
                    // Past its lease of 10 seconds.
                    outlast(13).await;
                    victim.signal("CONT");
                }
            }
        }
    }
    println!("{rounds} rounds of 4 kills, 3 database crashes and a freeze");
    let orders = load.finish().await;
    cluster.until_serving().await;
    audit_crashes(&orders, &cluster.coordinators[0], &cluster.upstream, &cluster.facilitator).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "it needs Patroni and etcd; scripts/test-slow installs them and runs it"]
async fn a_database_failover_under_load_loses_no_money_and_no_reply() {
    let (mut pair, upstream, facilitator) =
        (FailoverPair::start().await, Upstream::start().await, Facilitator::start().await);
    let config = short_window(Config::with_facilitator(&facilitator)).set("database_url", pair.url());
    let coordinators =
        futures_util::future::join_all([(); 3].map(|()| Daemon::run(Program::Coordinator, &config))).await;
    let gateways = coordinators.iter().map(|coordinator| Client::new(coordinator.url())).collect();
    let load = Load::start(gateways, &upstream, &facilitator).await;
    upstream.until_called(200).await;
    let start = Instant::now();
    pair.fail_over().await;
    upstream.until_called(upstream.calls() + 200).await;
    println!("paid work went on after {:?}", start.elapsed());

    let (unknown, _) = audit(&load.finish().await, &coordinators[0], &upstream, &facilitator).await;
    assert_eq!(unknown, 0, "answered writes ended as outcome_unknown");
    let audited = run(&mut admin_command(&coordinators[1], &["audit"])).await;
    assert!(audited.status.success(), "{audited:?}");
}

async fn audit_crashes(orders: &[Order], gateway: &Client, upstream: &Upstream, facilitator: &Facilitator) {
    let (unknown, credited) = audit(orders, gateway, upstream, facilitator).await;
    assert!(unknown > 0 && credited > 0, "the crashes never hit a write or a settlement in flight");
}

/// Returns how many writes ended as `outcome_unknown`, and how much was credited.
async fn audit(
    orders: &[Order],
    gateway: &Client,
    upstream: &Upstream,
    facilitator: &Facilitator,
) -> (u64, u64) {
    // From here on no run can start, so asking changes nothing. A new payment can only prove its wallet.
    facilitator.verify_nothing();
    let challenge = gateway.challenge().await;
    outlast(WINDOW_SECONDS).await;
    eventually("no run is open", async || {
        let stats = gateway.stats().await;
        stats["pending_requests"] == 0 && stats["paid_keys"] == 0
    })
    .await;

    let mut calls = HashMap::<String, u64>::new();
    for seen in upstream.log() {
        *calls.entry(seen.target).or_default() += 1;
    }
    let (mut served_total, mut credit_total, mut unknown) = (0, 0, 0);
    for order in orders {
        let (path, payer) = (&order.path, order.payment.payer());
        let calls = calls.get(path).copied().unwrap_or(0);
        let delivered = order.answer.as_ref().is_some_and(is_served);
        let paid = || facilitator.paid_by(payer);

        let served = if order.is_write {
            let kept = order.call.paying(&order.payer.sign(&challenge)).persist().await;
            assert!(calls <= 1, "{path} was sent {calls} times");
            assert!(
                is_served(&kept) || (calls == 0 && !delivered),
                "{path} of {payer} was forgotten after {calls} calls and {:?}, and would run again: {kept:?}",
                order.answer
            );
            assert!(kept.status != 200 || calls == 1, "{path} has a reply that no upstream gave");
            assert!(!delivered || order.answer.as_ref().unwrap().body == kept.body, "{path} has two answers");
            unknown += u64::from(kept.status == 502);
            is_served(&kept)
        } else {
            // A crash may forget that a read connected, and then errs towards the payer.
            calls > 0 && gateway.credit(payer).await == 0
        };
        assert!(paid() == PRICE || (calls == 0 && !delivered), "{path} ran unpaid");

        // A settlement that a crash left open is followed up in the background.
        let spent = if served { PRICE } else { 0 };
        let balances = async || paid() == spent + gateway.credit(payer).await;
        eventually(&format!("the money for {path} is served or credited"), balances).await;
        if served {
            let replay = gateway.fetch(&upstream.url("/replayed")).paying(&order.payment).await;
            assert!(replay.assert_error(402, "payment_required").contains("used"), "{replay:?}");
        }
        served_total += spent;
        credit_total += paid() - spent;
    }

    let money_in: u64 = facilitator.transfers().iter().map(|transfer| transfer.amount).sum();
    println!(
        "{} orders: {money_in} in, {served_total} served, {credit_total} credited, {unknown} unknown",
        orders.len()
    );
    assert_eq!(money_in, served_total + credit_total);
    (unknown, credit_total)
}
