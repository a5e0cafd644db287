//! Our own client and `tollmesh`, paying by channel and by `upto`.

use std::collections::BTreeSet;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use futures_util::future::join_all;
use tempfile::TempDir;
use tollmesh_payments::client::{Client as PayingClient, Error, Request, Scheme, Usd, Wallet};
use tollmesh_payments::evm::channel::OUT_OF_STEP;

use super::*;
use crate::wallet::tollmesh;

async fn sandbox() -> (Daemon, Upstream) {
    let upstream = Upstream::start().await;
    (
        Daemon::run(
            Program::Node,
            selling(Config::sandbox(), &upstream).set("payments.evm.minimum_deposit", 0.05),
        )
        .await,
        upstream,
    )
}

fn get(gateway: &Daemon, path: &str) -> Request {
    Request::to_gateway(http::Method::GET, &gateway.url().parse().unwrap(), &format!("/t/api{path}"))
}

fn by_channel() -> PayingClient {
    PayingClient::new(Wallet::generate(Family::Evm)).scheme(Scheme::Channel { deposit: Usd::micros(50_000) })
}

#[tokio::test]
async fn calls_on_one_channel_run_in_parallel_and_fill_it_as_they_need() {
    let ((gateway, upstream), client) = (sandbox().await, by_channel());
    client.send(&get(&gateway, "/items/first")).await.unwrap();
    upstream.hold();
    let requests: Vec<_> = (0..40).map(|number| get(&gateway, &format!("/items/{number}"))).collect();
    let releasing = async {
        upstream.until_called(41).await;
        upstream.release();
    };
    // One at a time: vouchers that overtake each other are corrected, and may then wait for other calls to end.
    let calls = requests.iter().zip(1..).map(async |(request, earlier_calls)| {
        upstream.until_called(earlier_calls).await;
        client.send(request).await
    });
    let (replies, ()) = tokio::join!(join_all(calls), releasing);
    assert!(replies.into_iter().all(|reply| reply.unwrap().receipt.unwrap().usd == Usd::micros(PRICE)));

    let requests: Vec<_> = (40..140).map(|number| get(&gateway, &format!("/items/{number}"))).collect();
    assert!(
        join_all(requests.iter().map(|request| client.send(request)))
            .await
            .into_iter()
            .all(|reply| reply.unwrap().status == 200)
    );
    let url = gateway.url().parse().unwrap();
    let channel = client.channels(&url).await.unwrap().remove(0);
    assert_eq!(channel.charged, Usd::micros(141 * PRICE));
    assert_eq!(client.close_channels(&url).await.unwrap()[0].usd, channel.left);
    assert_eq!(client.close_channels(&url).await.unwrap(), []);
    assert_eq!(entered(&gateway, "claim").await, 141 * PRICE);
    assert_eq!(
        client.send(&get(&gateway, "/cost/700")).await.unwrap().receipt.unwrap().usd,
        Usd::micros(700)
    );
}

#[tokio::test]
async fn a_channel_is_held_to_the_budget_and_the_deposit() {
    let ((gateway, upstream), client) = (sandbox().await, by_channel().budget(Usd::micros(3 * PRICE)));
    for number in 0..3 {
        client.send(&get(&gateway, &format!("/items/{number}"))).await.unwrap();
    }
    assert!(matches!(client.send(&get(&gateway, "/items/3")).await, Err(Error::OverBudget { .. })));
    let small = by_channel().scheme(Scheme::Channel { deposit: Usd::micros(49_999) });
    let refusal = small.send(&get(&gateway, "/items/3")).await.unwrap_err().to_string();
    assert!(refusal.contains("at least $0.05"), "{refusal}");
    assert_eq!(upstream.calls(), 3);
}

#[tokio::test]
async fn upto_is_paid_in_the_sandbox_and_on_a_chain_and_else_exact_is() {
    let ((gateway, _upstream), market) = (sandbox().await, Market::start(Settle::Ourselves).await);
    let client = PayingClient::new(Wallet::load(&market.chain.key_file("payer0")).unwrap());
    let client = client.scheme(Scheme::Upto).rpc_url(market.chain.text("/rpc_url").parse().unwrap());
    for gateway in [&gateway, &market.gateway] {
        for (path, scheme, cost) in [("/cost/3700", Scheme::Upto, 3700), ("/items/1", Scheme::Exact, PRICE)] {
            let receipt = client.send(&get(gateway, path)).await.unwrap().receipt.unwrap();
            assert_eq!((receipt.scheme, receipt.usd), (scheme, Usd::micros(cost)));
        }
        assert_eq!(entered(gateway, "payment").await, 3700 + PRICE);
    }
    assert_eq!(market.spent().await, 3700 + PRICE);
}

#[tokio::test]
async fn the_command_line_keeps_one_channel_under_dev() {
    let (home, upstream) = (TempDir::new().unwrap(), Upstream::start().await);
    let gateway = Daemon::run(Program::Dev, Config::default()).await;
    let command = async |arguments: &[&str]| {
        let ended = run(tollmesh(home.path(), arguments)
            .env("TOLLMESH_GATEWAY", gateway.url())
            .env("TOLLMESH_SCHEME", "channel"))
        .await;
        assert!(ended.status.success(), "{}", ended.stderr);
        ended
    };
    command(&["wallet", "new"]).await;
    let first = command(&["fetch", &upstream.url("/1")]).await.stderr;
    assert!(first.starts_with("paid $0.001") && first.contains("after a deposit of $1"), "{first}");
    let second = command(&["fetch", "--budget", "0.001", &upstream.url("/2")]).await.stderr;
    assert!(second.contains("from the channel of") && !second.contains("deposit"), "{second}");
    assert!(command(&["channel", "list"]).await.stdout.ends_with("0.002    0.998\n"));
    assert!(command(&["channel", "close"]).await.stdout.starts_with("refunded $0.998 on eip155:84532"));
}

#[tokio::test]
async fn a_seller_that_corrects_for_ever_gets_three_ceilings_and_one_deposit() {
    let ((gateway, _upstream), seller) = (sandbox().await, Upstream::start().await);
    let challenge = gateway.get("/t/api/items/1").await.challenge();
    let payload_in = |seen: &Seen| {
        let header = BASE64_STANDARD.decode(seen.header("payment-signature")?).unwrap();
        Some(serde_json::from_slice::<Value>(&header).unwrap()["payload"].take())
    };
    seller.route("/", move |seen| {
        let mut challenge = challenge.clone();
        if let Some(payload) = payload_in(seen) {
            challenge["error"] = OUT_OF_STEP.into();
            challenge["accepts"][1]["extra"]["channelState"] = json!({
                "channelId": payload["voucher"]["channelId"],
                "chargedCumulativeAmount": payload["voucher"]["maxClaimableAmount"],
                "balance": "0", "totalClaimed": "0", "withdrawRequestedAt": 0, "refundNonce": "0",
            });
        }
        response(402, &[("payment-required", &BASE64_STANDARD.encode(challenge.to_string()))], "")
    });
    let refusal = by_channel()
        .send(&Request::new(http::Method::GET, seller.url("/").parse().unwrap()))
        .await
        .unwrap_err();
    assert!(refusal.to_string().contains("higher voucher"), "{refusal}");

    let payloads: Vec<_> = seller.log().iter().filter_map(payload_in).collect();
    assert_eq!(payloads.iter().map(|it| units(&it["voucher"]["maxClaimableAmount"])).max(), Some(3 * PRICE));
    let salts = payloads
        .iter()
        .filter_map(|it| it["deposit"]["authorization"]["erc3009Authorization"]["salt"].as_str());
    assert_eq!(salts.collect::<BTreeSet<_>>().len(), 1);
}

#[tokio::test]
async fn a_seller_that_keeps_changing_its_terms_gets_three_channels() {
    let ((gateway, _upstream), seller) = (sandbox().await, Upstream::start().await);
    let challenge = gateway.get("/t/api/items/1").await.challenge();
    seller.route("/", move |seen| {
        let mut challenge = challenge.clone();
        let delay: u32 = seen.target.split_once('?').unwrap().1.parse().unwrap();
        challenge["accepts"][1]["extra"]["withdrawDelay"] = delay.into();
        response(402, &[("payment-required", &BASE64_STANDARD.encode(challenge.to_string()))], "")
    });
    let client = by_channel();
    for number in 0..5 {
        let request =
            Request::new(http::Method::GET, seller.url(&format!("/?8640{number}")).parse().unwrap());
        let refusal = client.send(&request).await.unwrap_err().to_string();
        assert_eq!(refusal.contains("keeps changing"), number >= 3, "{refusal}");
    }
}
