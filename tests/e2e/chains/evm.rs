//! Anvil, with Circle's USDC contract.

use futures_util::future::join_all;
use serde_json::{Value, json};
use tollmesh_payments::client::{Client, Family, Request, Wallet};
use tollmesh_tests::{Daemon, PRICE, Payer, Payment, Program, eventually, unix_time};

use super::chain::{Chain, Shop, number};
use super::relay::Fault;

async fn impatient_shop(settings: &[(&str, Value)]) -> Shop {
    Shop::on(Chain::start(Family::Evm).await, |config| {
        let config = config.set("payments.settle_timeout", "1s");
        settings.iter().fold(config, |config, (key, value)| config.set(&format!("payments.evm.{key}"), value))
    })
    .await
}

#[tokio::test]
async fn eight_payers_at_once_take_consecutive_nonces_across_a_restart() {
    let mut shop = Shop::start(Family::Evm).await;
    let challenge = shop.gateway.challenge().await;
    for round in 0..2 {
        let mut payments = Vec::new();
        for _ in 0..8 {
            payments.push(shop.chain.funded_payer(PRICE).await.sign(&challenge));
        }
        let calls = payments.iter().enumerate().map(async |(order, payment)| {
            let reply = shop.order(round * 8 + order).paying(payment).persist().await;
            let hash = reply.assert_status(200).receipt().unwrap()["transaction"].take();
            number(&shop.chain.rpc("eth_getTransactionByHash", json!([hash])).await["nonce"]) as usize
        });
        let mut nonces = join_all(calls).await;
        nonces.sort_unstable();
        assert_eq!(nonces, Vec::from_iter(round * 8..round * 8 + 8));
        shop.gateway.crash_and_restart().await;
    }
    shop.assert_sold(16).await;
}

#[tokio::test]
async fn a_nonce_that_a_crash_left_unsent_is_not_given_out_again() {
    let mut shop = impatient_shop(&[]).await;
    let (first, second) = (shop.payment().await, shop.payment().await);
    shop.chain.relay.set(Fault::DropSends);
    shop.order(1).paying(&first).await.assert_status(503);
    shop.chain.relay.until_sends(1).await;
    shop.gateway.crash_and_restart().await;
    shop.order(2).paying(&second).await.assert_status(503);
    shop.chain.relay.set(Fault::None);
    shop.order(2).paying(&second).persist().await.assert_status(200);
    shop.order(1).paying(&first).persist().await.assert_status(200);
    assert_eq!(shop.chain.mined_by_settler().await, 2);
    shop.assert_sold(2).await;
}

#[tokio::test]
async fn a_payment_whose_account_nonce_another_program_took_is_sent_again() {
    let shop = impatient_shop(&[]).await;
    let call = shop.order(1).paying(&shop.payment().await);
    shop.chain.relay.set(Fault::DropSends);
    call.send().await.assert_status(503);
    shop.chain.relay.until_sends(1).await;
    shop.chain.rpc("anvil_setNonce", json!([shop.chain.text("/facilitator/address"), "0x1"])).await;
    shop.chain.relay.set(Fault::None);
    call.persist().await.assert_status(200);
    shop.assert_sold(1).await;
}

#[tokio::test]
async fn money_for_one_payment_behind_five_costs_one_transaction() {
    let shop = Shop::start(Family::Evm).await;
    let (payer, challenge) = (shop.chain.funded_payer(PRICE).await, shop.gateway.challenge().await);
    let calls =
        (0..5).map(async |order| shop.order(order).paying(&payer.sign(&challenge)).persist().await.status);
    let mut statuses = join_all(calls).await;
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 402, 402, 402, 402]);
    assert_eq!(shop.chain.mined_by_settler().await, 1);
}

#[tokio::test]
async fn a_contract_wallet_pays_if_it_agrees_and_is_deployed_only_by_a_listed_factory() {
    let chain = Chain::start(Family::Evm).await;
    let listed = chain.command("deployFactory", json!({})).await;
    let unlisted = chain.command("deployFactory", json!({})).await;
    let shop = Shop::on(chain, |config| config.set("payments.evm.wallet_factories", [&listed])).await;
    let challenge = shop.gateway.challenge().await;
    let sign = async |factory: &Value, deployed: bool, wrapped: bool, by_owner: bool| {
        let order = json!({
            "challenge": challenge, "factoryAddress": factory, "deployed": deployed, "wrapped": wrapped, "byOwner": by_owner,
        });
        Payment(shop.chain.command("signAsWallet", order).await)
    };

    let accepted = [(&unlisted, true, false), (&unlisted, true, true), (&listed, false, true)];
    for (order, (factory, deployed, wrapped)) in accepted.into_iter().enumerate() {
        shop.assert_refuses(&sign(factory, deployed, wrapped, false).await, "signature").await;
        let payment = sign(factory, deployed, wrapped, true).await;
        assert!(wrapped || payment.signature().len() == 2 + 2 * 224);
        shop.order(order).paying(&payment).persist().await.assert_status(200);
    }
    shop.assert_refuses(&sign(&unlisted, false, true, true).await, "factory").await;
    shop.assert_refuses(&sign(&listed, false, false, true).await, "signature").await;
    let mut mangled = sign(&listed, false, true, true).await;
    mangled.0["payload"]["signature"] = format!("0xff{}", "6492".repeat(16)).into();
    shop.assert_refuses(&mangled, "ERC-6492").await;

    assert_eq!(shop.chain.mined_by_settler().await, 3);
    shop.assert_sold(3).await;
}

#[tokio::test]
async fn a_payment_ahead_of_the_chains_clock_is_usable_later_and_ours_is_backdated() {
    let shop = Shop::on(Chain::with(Family::Evm, json!({"secondsBehind": 200})).await, |config| config).await;
    let (payer, challenge) = (shop.chain.funded_payer(PRICE).await, shop.gateway.challenge().await);
    let early = payer.sign_changed(&challenge, json!({"validAfter": (unix_time() - 5).to_string()}));
    shop.assert_refuses(&early, "not yet valid").await;

    let client = Client::new(Wallet::load(&shop.chain.key_file("payer0")).unwrap());
    let request =
        Request::proxy(&shop.gateway.url().parse().unwrap(), &json!({"target_url": shop.upstream.url("/a")}));
    assert!(client.send(&request).await.unwrap().receipt.is_some());

    shop.chain.rpc("evm_setTime", json!([unix_time()])).await;
    shop.chain.rpc("evm_mine", json!([])).await;
    shop.order(1).paying(&early).persist().await.assert_status(200);
    shop.assert_sold(2).await;
}

#[tokio::test]
async fn a_chain_that_mines_only_on_demand_is_paid_after_a_long_rest() {
    let shop =
        Shop::on(Chain::with(Family::Evm, json!({"secondsBehind": 3600})).await, |config| config).await;
    let payer = shop.chain.funded_payer(PRICE).await;
    shop.chain.stop_mining().await;
    shop.chain.rpc("evm_setAutomine", json!([true])).await;
    shop.chain.rpc("evm_setTime", json!([unix_time()])).await;
    shop.order(1).paying(&payer.sign(&shop.gateway.challenge().await)).persist().await.assert_status(200);
    shop.assert_sold(1).await;
}

#[tokio::test]
async fn a_nonce_spent_on_someone_else_is_not_counted_as_paid() {
    let shop = impatient_shop(&[]).await;
    let (payer, challenge) = (shop.chain.funded_payer(PRICE).await, shop.gateway.challenge().await);
    let payment = payer.sign(&challenge);
    shop.chain.relay.set(Fault::DropSends);
    shop.order(1).paying(&payment).await.assert_error(503, "settlement_pending");

    let nonce = &payment.0["payload"]["authorization"]["nonce"];
    let elsewhere = payer.sign_changed(&challenge, json!({"nonce": nonce, "to": Payer::random().address()}));
    shop.chain.command("redeem", elsewhere.0).await;
    shop.chain.relay.set(Fault::None);
    shop.order(1).paying(&payment).persist().await.assert_status(402);
    assert_eq!(shop.gateway.credit(&payer.address()).await, 0);
    eventually("the payer who wasted our gas is refused for that", async || {
        let reply = shop.order(1).paying(&payer.sign(&challenge)).await;
        reply.assert_error(402, "payment_required").contains("for an hour")
    })
    .await;
    shop.assert_sold(0).await;

    shop.order(2).paying(&shop.payment().await).persist().await.assert_status(200);
}

#[tokio::test]
async fn a_payment_that_a_stranger_submitted_long_ago_is_found() {
    is_found_long_after(impatient_shop(&[]).await).await;
}

#[tokio::test]
async fn a_payment_is_found_through_a_node_that_shows_few_blocks_of_logs_at_once() {
    let shop = impatient_shop(&[]).await;
    shop.chain.relay.limit_history(5, 0);
    is_found_long_after(shop).await;
}

async fn is_found_long_after(shop: Shop) {
    let payment = shop.payment().await;
    shop.chain.relay.set(Fault::DropSends);
    shop.order(1).paying(&payment).await.assert_error(503, "settlement_pending");
    shop.chain.relay.set(Fault::Down);
    shop.chain.command("redeem", payment.0.clone()).await;
    shop.chain.mine(600).await;
    shop.chain.relay.set(Fault::DropSends);
    shop.order(1).paying(&payment).persist().await.assert_status(200);
    shop.assert_sold(1).await;
}

#[tokio::test]
async fn a_payment_that_expires_unsent_is_refused_in_the_end() {
    let shop = impatient_shop(&[]).await;
    let call = shop.order(1).paying(&shop.payment().await);
    shop.chain.relay.set(Fault::DropSends);
    call.send().await.assert_error(503, "settlement_pending");
    shop.chain.rpc("evm_increaseTime", json!([3600])).await;
    assert!(call.persist().await.assert_error(402, "payment_required").contains("expired"));
    shop.assert_sold(0).await;
}

#[tokio::test]
async fn a_stuck_transaction_is_repriced_under_its_own_nonce() {
    let shop = impatient_shop(&[("reprice_after", json!("1s"))]).await;
    let call = shop.order(1).paying(&shop.payment().await);
    shop.chain.relay.set(Fault::DropSends);
    call.send().await.assert_status(503);
    shop.chain.relay.until_sends(1).await;

    const BASE_FEE: u64 = 40_000_000_000;
    shop.chain.stop_mining().await;
    let mine_dear_block = async || {
        shop.chain.rpc("anvil_setNextBlockBaseFeePerGas", json!([format!("{BASE_FEE:#x}")])).await;
        shop.chain.mine(1).await;
    };
    mine_dear_block().await;
    shop.chain.relay.set(Fault::None);
    eventually("a dearer version is mined", async || {
        mine_dear_block().await;
        shop.chain.received().await > 0
    })
    .await;

    let hash = call.persist().await.assert_status(200).receipt().unwrap()["transaction"].take();
    let transaction = shop.chain.rpc("eth_getTransactionByHash", json!([hash])).await;
    assert!(number(&transaction["maxFeePerGas"]) >= BASE_FEE);
    assert_eq!(shop.chain.mined_by_settler().await, 1);
    shop.assert_sold(1).await;
}

#[tokio::test]
async fn nothing_is_served_before_the_set_number_of_confirmations() {
    let shop = impatient_shop(&[("confirmations", json!(3))]).await;
    let call = shop.order(1).paying(&shop.payment().await);
    shop.chain.mine(3).await;
    shop.chain.stop_mining().await;
    call.send().await.assert_error(503, "settlement_pending");
    shop.chain.relay.until_sends(1).await;
    shop.chain.mine(2).await;
    assert_eq!(shop.chain.received().await, PRICE);
    // Long enough for a gateway that counted wrongly to have looked twice.
    tokio::time::sleep(std::time::Duration::from_secs(3)).await;
    call.send().await.assert_error(503, "settlement_pending");
    shop.chain.mine(1).await;
    call.persist().await.assert_status(200);
    shop.assert_sold(1).await;
}

#[tokio::test]
async fn a_settler_that_runs_out_of_gas_gives_503_and_leaves_the_payment_usable() {
    let shop = Shop::start(Family::Evm).await;
    let call = shop.order(1).paying(&shop.payment().await);
    let settler = shop.chain.text("/facilitator/address");
    shop.chain.rpc("anvil_setBalance", json!([settler, "0x1"])).await;
    call.send().await.assert_error(503, "payments_unavailable");
    shop.chain.rpc("anvil_setBalance", json!([settler, "0xde0b6b3a7640000"])).await;
    call.persist().await.assert_status(200);
    shop.assert_sold(1).await;
}

#[tokio::test]
async fn a_token_with_any_name_can_be_paid_in() {
    let chain = Chain::with(Family::Evm, json!({"tokenName": "Tést₮币"})).await;
    let shop = Shop::on(chain, |config| config.set("payments.evm.token_name", "Tést₮币")).await;
    let order = json!({"url": format!("{}/proxy", shop.gateway.url()), "body": {"target_url": shop.upstream.url("/a")}});
    assert_eq!(shop.chain.command("buy", order).await["status"], 200);
    shop.assert_sold(1).await;
}

#[tokio::test]
async fn a_chain_that_contradicts_the_config_stops_the_start() {
    let chain = Chain::start(Family::Evm).await;
    let config = chain.config();
    let custom = config.clone().set("payments.evm.token_name", "USDC").set("payments.evm.usd_per_token", 1);
    let copy = Payer::random().address();
    let code = chain.rpc("eth_getCode", json!([chain.text("/asset"), "latest"])).await;
    chain.rpc("anvil_setCode", json!([copy, code])).await;
    let custom = custom.set("payments.evm.decimals", 18);
    let cases = [
        (config.clone().set("payments.evm.token_name", "USD Coin"), vec!["\"USD Coin\"", "\"USDC\""]),
        (config.clone().set("payments.evm.token_version", "1"), vec!["token_version", "\"2\""]),
        (config.clone().set("payments.evm.network", "eip155:8453"), vec!["eip155:8453", "chain id 84532"]),
        (custom.clone().set("payments.evm.asset", &copy), vec!["decimals is 18, but the token has 0"]),
        (custom.set("payments.evm.asset", Payer::random().address()), vec!["no EIP-3009 token"]),
        (
            config.set("payments.evm.key_file", chain.key_file("payer0")),
            vec![chain.text("/payers/0/address"), "no ether"],
        ),
    ];
    for (config, words) in cases {
        Daemon::new(Program::Node, config).refusal().await.assert_failed_with(&words);
    }
}
