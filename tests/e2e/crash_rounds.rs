//! Rounds of `kill -9` under paid load, after which the books must balance for every single payment.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::sleep;
use tollmesh_tests::*;

const CALLERS: usize = 12;

/// One request with a path and a payer of its own, so that the logs show what became of its money.
struct Order {
    path: String,
    is_write: bool,
    call: Call,
    payment: Payment,
    /// The last answer, if one settled the matter.
    answer: Option<Reply>,
}

/// Sends orders until told to stop. Every third caller gives an order up at its first failure, which
/// leaves money that bought nothing; the others repeat it with the same payment, as a good client does.
async fn caller(
    number: usize,
    gateway: Client,
    base: String,
    challenge: Value,
    stop: Arc<AtomicBool>,
) -> Vec<Order> {
    let (gives_up, is_write) = (number.is_multiple_of(3), number % 4 != 1);
    let mut orders = Vec::new();
    while !stop.load(Ordering::SeqCst) {
        let path = format!("/slow/{}/{number}-{}", rand::random_range(0..40), orders.len());
        let method = if is_write { "POST" } else { "GET" };
        let call = gateway.proxy(json!({"target_url": format!("{base}{path}"), "method": method}));
        let call = call.header("idempotency-key", "k");
        let payment = Payer::random().sign(&challenge);
        let answer = loop {
            match call.paying(&payment).try_send().await {
                Ok(reply) if reply.status != 503 => break Some(reply),
                _ => sleep(Duration::from_millis(100)).await,
            }
            if gives_up {
                break None;
            }
        };
        orders.push(Order { path, is_write, call, payment, answer });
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

async fn load_and_crash(world: &mut World, rounds: usize) -> Vec<Order> {
    let (challenge, stop) = (world.gateway.challenge().await, Arc::new(AtomicBool::new(false)));
    let spawn = |number| {
        tokio::spawn(caller(
            number,
            world.gateway.clone(),
            world.upstream.url(""),
            challenge.clone(),
            stop.clone(),
        ))
    };
    let callers: Vec<_> = (0..CALLERS).map(spawn).collect();
    for _ in 0..rounds {
        world.upstream.until_called(world.upstream.calls() + CALLERS).await;
        sleep(Duration::from_millis(rand::random_range(0..200))).await;
        world.gateway.crash_and_restart().await;
    }
    stop.store(true, Ordering::SeqCst);
    eventually("every caller has its answer", async || callers.iter().all(|caller| caller.is_finished()))
        .await;
    let mut orders = Vec::new();
    for caller in callers {
        orders.extend(caller.await.unwrap());
    }
    orders
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn rounds_of_kill_9_under_load_repeat_no_write_and_lose_no_money() {
    const WINDOW_SECONDS: u64 = 10;
    let mut world =
        World::with(|config| config.set("limits.payment_window", format!("{WINDOW_SECONDS}s"))).await;
    world.facilitator.on_settle(Settle::LandSlowly(Duration::from_millis(10)));
    // So that only the gateway's own journal stands between a payment and a second use.
    world.facilitator.forgive_duplicates();
    let orders = load_and_crash(&mut world, size("TOLLMESH_TEST_CRASH_ROUNDS", 20)).await;

    // From here on no run can start without a new payment, so asking changes nothing.
    outlast(WINDOW_SECONDS).await;
    eventually("no run is open", async || {
        let stats = world.gateway.stats().await;
        stats["pending_requests"] == 0 && stats["paid_keys"] == 0
    })
    .await;

    let mut calls = HashMap::<String, u64>::new();
    for seen in world.upstream.log() {
        *calls.entry(seen.target).or_default() += 1;
    }
    let (mut served_total, mut credit_total, mut unknown) = (0, 0, 0);
    for order in &orders {
        let (path, payer) = (&order.path, order.payment.payer());
        let calls = calls.get(path).copied().unwrap_or(0);
        let delivered = order.answer.as_ref().is_some_and(is_served);
        let paid = || world.facilitator.paid_by(payer);

        let served = if order.is_write {
            let kept = order.call.persist().await;
            assert!(calls <= 1, "{path} was sent {calls} times");
            assert!(
                is_served(&kept) || (calls == 0 && !delivered),
                "{path} was forgotten, and would run again"
            );
            assert!(kept.status != 200 || calls == 1, "{path} has a reply that no upstream gave");
            assert!(!delivered || order.answer.as_ref().unwrap().body == kept.body, "{path} has two answers");
            unknown += u64::from(kept.status == 502);
            is_served(&kept)
        } else {
            // A crash may forget that a read connected, and then errs towards the payer.
            calls > 0 && world.gateway.credit(payer).await == 0
        };
        assert!(paid() == PRICE || (calls == 0 && !delivered), "{path} ran unpaid");

        // A settlement that a crash left open is followed up in the background.
        let spent = if served { PRICE } else { 0 };
        let balances = async || paid() == spent + world.gateway.credit(payer).await;
        eventually(&format!("the money for {path} is served or credited"), balances).await;
        if served {
            world.fetch("/replayed").paying(&order.payment).await.assert_status(402);
        }
        served_total += spent;
        credit_total += paid() - spent;
    }

    let money_in: u64 = world.facilitator.transfers().iter().map(|transfer| transfer.amount).sum();
    println!(
        "{} orders: {money_in} in, {served_total} served, {credit_total} credited, {unknown} unknown",
        orders.len()
    );
    assert_eq!(money_in, served_total + credit_total);
    assert!(unknown > 0 && credit_total > 0, "the crashes never hit a write or a settlement in flight");
}
