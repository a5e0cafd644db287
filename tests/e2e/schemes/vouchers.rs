//! What a voucher buys and proves, in the sandbox.

use alloy::primitives::B256;
use futures_util::future::join_all;
use tollmesh_payments::evm::Domain;
use tollmesh_payments::evm::channel::{self, DepositFields, OUT_OF_STEP, VoucherFields};

use super::*;

/// A payer who signs whatever a test wants.
struct Signer {
    offer: Value,
    config: channel::Config,
    secret: B256,
    separator: B256,
}

impl Signer {
    async fn at(gateway: &Client) -> Self {
        let (offer, payer) =
            (gateway.get("/channel").await.challenge()["accepts"][0].take(), Payer::random());
        let config = json!({
            "payer": payer.address(),
            "payerAuthorizer": payer.address(),
            "receiver": offer["payTo"],
            "receiverAuthorizer": offer["extra"]["receiverAuthorizer"],
            "token": offer["asset"],
            "withdrawDelay": offer["extra"]["withdrawDelay"],
            "salt": B256::ZERO,
        });
        let (config, secret) =
            (serde_json::from_value(config).unwrap(), payer.private_key().parse().unwrap());
        Self { offer, config, secret, separator: channel::separator(84532) }
    }

    fn voucher(&self, amount: u64) -> Payment {
        let voucher =
            VoucherFields::new(self.secret, self.separator, self.config.id(self.separator), amount.into());
        let payload = json!({"type": "voucher", "channelConfig": self.config, "voucher": voucher});
        Payment(json!({"x402Version": 2, "accepted": self.offer, "payload": payload}))
    }

    fn depositing(&self, deposit: u64, amount: u64) -> Payment {
        let token = Domain::new(NETWORK, self.offer["asset"].as_str().unwrap(), "USDC", "2").unwrap();
        let parties = (self.config.payer, self.config.id(self.separator));
        let mut payment = self.voucher(amount);
        payment.0["payload"]["type"] = "deposit".into();
        payment.0["payload"]["deposit"] = json!(DepositFields::new(
            self.secret,
            &token,
            parties,
            (deposit.into(), B256::ZERO),
            unix_time() + 300
        ));
        payment
    }
}

async fn shop() -> (Daemon, Upstream, Signer) {
    let upstream = Upstream::start().await;
    let gateway = Daemon::run(Program::Node, selling(Config::sandbox(), &upstream)).await;
    let signer = Signer::at(&gateway).await;
    (gateway, upstream, signer)
}

fn item(gateway: &Client, number: usize) -> Call {
    gateway.get(&format!("/t/api/items/{number}"))
}

#[track_caller]
fn assert_corrected(reply: &Reply) -> Value {
    let mut challenge = reply.challenge();
    assert_eq!(challenge["error"], OUT_OF_STEP);
    let offers = challenge["accepts"].as_array_mut().unwrap();
    offers.iter_mut().find(|offer| offer["scheme"] == CHANNEL).unwrap()["extra"].take()
}

#[tokio::test]
async fn a_bad_voucher_buys_nothing_and_harms_no_other() {
    let (gateway, upstream, mut signer) = shop().await;
    item(&gateway, 0).paying(&signer.depositing(DOLLAR, PRICE)).await.assert_status(200);
    let stranger = Signer::at(&gateway).await;
    let changed = |field: &str, from: &Payment| {
        let mut payment = signer.voucher(2 * PRICE);
        payment.0["payload"]["voucher"][field] = from.0["payload"]["voucher"][field].clone();
        payment
    };
    let mut cases = vec![
        (changed("signature", &stranger.voucher(2 * PRICE)), "not signed by"),
        (changed("maxClaimableAmount", &signer.voucher(DOLLAR)), "not signed by"),
        (changed("channelId", &stranger.voucher(2 * PRICE)), "another channel"),
        (signer.voucher(PRICE), OUT_OF_STEP),
        (signer.voucher(2 * PRICE - 1), OUT_OF_STEP),
        (stranger.voucher(PRICE), OUT_OF_STEP),
        (stranger.depositing(DOLLAR - 1, PRICE), "at least 1000000"),
        (stranger.depositing(FUNDS + 1, PRICE), "insufficient funds"),
    ];
    let (good, config) = (signer.voucher(2 * PRICE), signer.config.clone());
    for (words, config) in [
        ("payerAuthorizer", channel::Config { payer_authorizer: Default::default(), ..config }),
        ("receiverAuthorizer", channel::Config { receiver_authorizer: config.payer, ..config }),
        ("receiver or", channel::Config { receiver: config.payer, ..config }),
        ("withdrawDelay", channel::Config { withdraw_delay: 900, ..config }),
        ("another token", channel::Config { token: config.payer, ..config }),
    ] {
        signer.config = config;
        cases.push((signer.depositing(DOLLAR, PRICE), words));
    }
    for (payment, words) in cases {
        let reason = item(&gateway, 1).paying(&payment).await.assert_error(402, "payment_required");
        assert!(reason.contains(words), "no {words:?} in {reason:?}");
    }
    let balance = gateway.post("/balance?usd=0.01", "").paying(&good).await;
    assert_eq!(schemes_in(&balance.challenge()), ["exact"]);

    item(&gateway, 1).paying(&good).await.assert_status(200);
    succeed(&gateway, &["channels", "claim"]).await;
    assert_eq!((upstream.calls(), entered(&gateway, "claim").await), (2, 2 * PRICE));
}

#[tokio::test]
async fn a_voucher_that_was_charged_or_published_fetches_no_secret_and_spends_nothing() {
    let (gateway, upstream, signer) = shop().await;
    let (order, first) = (gateway.post("/t/api/orders/1", "{}"), signer.depositing(DOLLAR, PRICE));
    let bought = order.paying(&first).await;
    assert_corrected(&order.paying(&first).await);
    let repeat = order.paying(&signer.voucher(2 * PRICE)).await;
    assert_eq!(
        (&repeat.body, units(&repeat.receipt().unwrap()["extra"]["chargedAmount"])),
        (&bought.assert_status(200).body, 0)
    );

    // This one covers far more than it is charged, and a claim puts it on the chain.
    let roomy = signer.voucher(50 * PRICE);
    item(&gateway, 1).paying(&roomy).await.assert_status(200);
    succeed(&gateway, &["channels", "claim"]).await;
    assert_corrected(&order.paying(&roomy).await);
    let correction = assert_corrected(&item(&gateway, 2).paying(&roomy).await);
    assert_eq!(units(&correction["channelState"]["chargedCumulativeAmount"]), 50 * PRICE);

    // So does a correction, for whoever shows an old voucher.
    item(&gateway, 2).paying(&signer.voucher(90 * PRICE)).await.assert_status(200);
    let shown = assert_corrected(&item(&gateway, 3).paying(&first).await);
    assert_eq!(units(&shown["voucherState"]["signedMaxClaimable"]), 90 * PRICE);
    assert_corrected(&item(&gateway, 3).paying(&signer.voucher(90 * PRICE)).await);
    assert_eq!(
        (upstream.calls(), entered(&gateway, "capture").await, entered(&gateway, "claim").await),
        (3, 3 * PRICE, 2 * PRICE)
    );
}

#[tokio::test]
async fn a_voucher_that_was_not_needed_is_charged_nothing_and_is_no_credit() {
    let (gateway, upstream, signer) = shop().await;
    item(&gateway, 1).paying(&signer.depositing(DOLLAR, PRICE)).await.assert_status(200);
    for (call, status) in [(item(&gateway, 1), 200), (gateway.get("/t/api/status/404"), 404)] {
        let receipt = call.paying(&signer.voucher(2 * PRICE)).await.assert_status(status).receipt().unwrap();
        assert_eq!(
            [
                &receipt["extra"]["chargedAmount"],
                &receipt["extra"]["channelState"]["chargedCumulativeAmount"]
            ],
            ["0", "1000"]
        );
    }
    assert_eq!((upstream.calls(), gateway.credit(&signer.config.payer.to_string()).await), (2, 0));
}

#[tokio::test]
async fn a_voucher_buys_a_session_and_what_that_does_not_use_stays_in_the_channel() {
    let (gateway, _upstream, signer) = shop().await;
    let call = gateway.get("/ws?model=time&minutes=5");
    let price = units(&call.send().await.challenge()["accepts"][1]["amount"]);
    let payment = signer.depositing(DOLLAR, price);
    let bought = call.paying(&payment).await.assert_status(200).json();
    assert_corrected(&call.paying(&payment).await);
    succeed(&gateway, &["channels", "claim"]).await;
    assert_eq!((entered(&gateway, "charge").await, entered(&gateway, "claim").await), (price, 0));

    let tcp = tokio::net::TcpStream::connect(gateway.port().address()).await.unwrap();
    drop(tokio_tungstenite::client_async(bought["connect_url"].as_str().unwrap(), tcp).await.unwrap());
    eventually("the rest is back", async || entered(&gateway, "refund").await == price - PRICE).await;
    succeed(&gateway, &["channels", "claim"]).await;
    assert_eq!(entered(&gateway, "claim").await, PRICE);
}

#[tokio::test]
async fn three_coordinators_serve_no_more_than_the_voucher_through_a_crash() {
    let sandbox =
        |config: Config, upstream: &Upstream| selling(config.set("payments.evm.settle", "sandbox"), upstream);
    let mut cluster = Cluster::with(3, sandbox).await;
    let signer = Signer::at(&cluster.coordinators[0]).await;
    item(&cluster.coordinators[1], 0).paying(&signer.depositing(DOLLAR, PRICE)).await.assert_status(200);

    cluster.upstream.hold();
    let voucher = signer.voucher(21 * PRICE);
    let write = |coordinator: &Daemon, number: usize| {
        coordinator.post(&format!("/t/api/orders/{number}"), "{}").paying(&voucher)
    };
    let calls: Vec<_> =
        (0..60).map(|number| write(&cluster.coordinators[number % 3], number).spawn()).collect();
    eventually("all but twenty are refused", async || {
        calls.iter().filter(|call| call.is_finished()).count() == 40
    })
    .await;
    cluster.upstream.until_called(21).await;
    cluster.coordinators[2].kill();
    cluster.upstream.release();
    let served = join_all(calls)
        .await
        .into_iter()
        .filter(|call| matches!(call, Ok(Ok(reply)) if reply.status == 200))
        .count();
    assert_eq!(cluster.upstream.calls(), 21);

    // The dead coordinator's calls have no answer, so they are given back, and the voucher covers as many again.
    let first = &cluster.coordinators[0];
    eventually("its runs are taken over", async || {
        entered(first, "refund").await == (20 - served) as u64 * PRICE
    })
    .await;
    let more =
        join_all((100..130).map(|number| write(&cluster.coordinators[number % 2], number).into_future()))
            .await;
    assert_eq!(served + more.iter().filter(|reply| reply.status == 200).count(), 20);
    succeed(first, &["channels", "claim"]).await;
    assert_eq!(entered(first, "claim").await, 21 * PRICE);
}

#[tokio::test]
async fn a_public_voucher_cannot_ask_for_a_part_back() {
    let (gateway, _upstream, signer) = shop().await;
    item(&gateway, 1).paying(&signer.depositing(DOLLAR, PRICE)).await.assert_status(200);
    succeed(&gateway, &["channels", "claim"]).await;
    let refund = async |voucher| {
        let mut payment = signer.voucher(voucher);
        (payment.0["payload"]["type"], payment.0["payload"]["amount"]) = ("refund".into(), "1".into());
        gateway.get("/channel").paying(&payment).await
    };
    assert!(refund(PRICE).await.assert_error(402, "payment_required").contains("is public"));
    assert_eq!(refund(0).await.assert_status(200).json()["amount"], "1");
}

#[tokio::test]
async fn an_abandoned_channel_is_refunded_although_the_scheme_is_off() {
    let (mut gateway, upstream, signer) = shop().await;
    item(&gateway, 1).paying(&signer.depositing(DOLLAR, PRICE)).await.assert_status(200);
    succeed(&gateway, &["channels", "claim"]).await;
    gateway.kill();
    gateway.configure(selling(Config::sandbox(), &upstream).set("payments.evm.schemes", ["exact"]));
    gateway = gateway.with_shifting_clock();
    gateway.shift_clock(6 * 86_400 + 60);
    gateway.start().await;
    eventually("the rest has gone back", async || entered(&gateway, "withdrawal").await == DOLLAR - PRICE)
        .await;
}

#[tokio::test]
async fn one_addresss_vouchers_for_channels_that_do_not_exist_keep_no_real_one_from_opening() {
    let market = Market::start(Settle::Ourselves).await;
    let (greedy, mut signer, mut waiting) =
        (market.gateway.at_address(2), Signer::at(&market.gateway).await, Vec::new());
    for salt in 0..40 {
        signer.config.salt = B256::repeat_byte(salt);
        market.chain.relay.hold_calls_about(&signer.config.id(signer.separator).to_string());
        waiting.push(item(&greedy, 0).paying(&signer.voucher(PRICE)).spawn());
    }
    market.gateway.until_asked(40).await;
    market.buy(CHANNEL, "/items/1").await;
    assert!(!waiting.iter().all(|call| call.is_finished()));
}

#[tokio::test]
async fn one_channel_gets_three_quarters_of_the_unfinished_runs_in_a_database() {
    const KEY: &str = "limits.live_runs";
    let (upstream, database) = (Upstream::start().await, Postgres::start().await);
    let config = selling(Config::sandbox(), &upstream).set(KEY, 4).set("database_url", database.url());
    let gateway = Daemon::run(Program::Coordinator, config).await;
    let (greedy, other) = (Signer::at(&gateway).await, Signer::at(&gateway).await);
    item(&gateway, 0).paying(&greedy.depositing(DOLLAR, PRICE)).await.assert_status(200);
    upstream.hold();
    let call = |number| item(&gateway, number).paying(&greedy.voucher(10 * PRICE));
    let _running: Vec<_> = (1..=3).map(|number| call(number).spawn()).collect();
    upstream.until_called(4).await;
    eventually("they are counted", async || gateway.limit(KEY, "used").await == 3).await;
    call(4).await.assert_limit(KEY);
    let served = item(&gateway, 5).paying(&other.depositing(DOLLAR, PRICE)).spawn();
    upstream.until_called(5).await;
    upstream.release();
    served.await.unwrap().unwrap().assert_status(200);
}
