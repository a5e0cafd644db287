//! Payouts, through the library. A crash is a payment service dropped in mid-call, and another on the same records.

use futures_util::future::join_all;
use serde_json::json;
use tollmesh_core::digest::Digest;
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Account, Settlement};
use tollmesh_payments::client::{Family, Wallet};
use tollmesh_settlement::{PaymentService, PaymentsConfig};
use tollmesh_store::Records;
use tollmesh_tests::{Config, Port, eventually};

use super::chain::Chain;
use super::relay::Fault;

const AMOUNT: u64 = 250_000;

on_each_chain!(
    each_payout_is_paid_once_through_any_crash,
    beside_a_facilitator_the_payout_key_pays_its_own_fees,
    a_payout_beyond_the_funds_is_refused_and_can_be_tried_again
);

pub async fn open_service(config: &Config, records: &Records) -> PaymentService {
    #[derive(serde::Deserialize)]
    struct File {
        payments: PaymentsConfig,
    }
    let file: File = toml::from_str(&config.to_string()).unwrap();
    PaymentService::open(&file.payments, records.clone()).await.unwrap()
}

struct Bank {
    chain: Chain,
    config: Config,
    records: Records,
    /// Someone who has never held the token.
    to: Account,
}

impl Bank {
    async fn on(chain: Chain) -> (Self, PaymentService) {
        let (config, records) = (chain.config(), Records::in_memory());
        let without_key = open_service(&config, &records).await;
        let asset = without_key.networks().remove(0).asset;
        assert!(!without_key.can_pay_out(&asset));

        let config = config.set(&chain.key("payout_key_file"), chain.key_file("payer1"));
        let service = open_service(&config, &records).await;
        assert!(service.can_pay_out(&asset));
        let to = Account { address: Wallet::generate(chain.family).address().to_owned(), asset };
        chain.open_account(&to.address).await;
        (Self { chain, config, records, to }, service)
    }

    /// Asks until the outcome is known.
    async fn pay(&self, service: &PaymentService, id: u8, amount: u64) -> Settlement {
        let mut outcome = None;
        eventually("the payout's outcome is known", async || {
            let answer = service.pay_out(Digest([id; 32]), &self.to, Amount::new(amount.into())).await;
            !matches!(outcome.insert(answer), Settlement::Unknown { .. })
        })
        .await;
        outcome.unwrap()
    }

    async fn assert_paid(&self, times: u64) {
        assert_eq!(self.chain.balance(&self.to.address).await, times * AMOUNT);
    }
}

async fn each_payout_is_paid_once_through_any_crash(family: Family) {
    let (bank, mut service) = Bank::on(Chain::start(family).await).await;
    let relay = &bank.chain.relay;
    let mut landed = Vec::new();
    for (id, fault) in [(0, Fault::HoldSends), (1, Fault::VanishAfterSend), (2, Fault::LoseOneAnswer)] {
        relay.set(fault);
        let sends = relay.sends();
        tokio::select! {
            _ = bank.pay(&service, id, AMOUNT) => {}
            () = relay.until_sends(sends + 1) => {}
        }
        drop(service);
        relay.set(Fault::None);
        service = open_service(&bank.config, &bank.records).await;
        let outcomes = join_all([(); 3].map(|()| bank.pay(&service, id, AMOUNT))).await;
        assert!(matches!(outcomes[0], Settlement::Landed { .. }), "{fault:?}: {outcomes:?}");
        assert!(outcomes.iter().all(|outcome| *outcome == outcomes[0]), "{outcomes:?}");
        bank.assert_paid(u64::from(id) + 1).await;
        landed.push(outcomes[0].clone());
    }
    assert_eq!(bank.pay(&service, 0, AMOUNT).await, landed[0]);
    bank.assert_paid(3).await;
}

async fn a_payout_beyond_the_funds_is_refused_and_can_be_tried_again(family: Family) {
    let (bank, service) = Bank::on(Chain::start(family).await).await;
    let outcome = bank.pay(&service, 1, 1 << 60).await;
    assert!(
        matches!(&outcome, Settlement::Refused { reason } if reason.message.contains("insufficient funds")),
        "{outcome:?}"
    );
    assert!(matches!(bank.pay(&service, 1, AMOUNT).await, Settlement::Landed { .. }));
    bank.assert_paid(1).await;
}

async fn beside_a_facilitator_the_payout_key_pays_its_own_fees(family: Family) {
    let (bank, service) = Bank::on(Chain::start(family).await).await;
    let chain = &bank.chain;
    // Only the settler's key has gas, so it is given tokens and made the payout key.
    let treasurer = Account { address: chain.text("/facilitator/address").to_owned(), ..bank.to.clone() };
    chain.open_account(&treasurer.address).await;
    eventually("the payout key has tokens", async || {
        let funding = service.pay_out(Digest([9; 32]), &treasurer, Amount::new(u128::from(2 * AMOUNT))).await;
        matches!(funding, Settlement::Landed { .. })
    })
    .await;
    drop(service);

    let facilitator = Port::reserve();
    let config = chain
        .config()
        .unset(&chain.key("key_file"))
        .set(&chain.key("settle"), "facilitator")
        .set(&chain.key("facilitator_url"), facilitator.url())
        .set(&chain.key("payout_key_file"), chain.key_file("settler"));
    let outcome = bank.pay(&open_service(&config, &bank.records).await, 1, AMOUNT).await;
    assert!(matches!(outcome, Settlement::Landed { .. }), "{outcome:?}");
    bank.assert_paid(1).await;
}

#[tokio::test]
async fn a_solana_payout_that_expired_unsent_is_signed_anew() {
    let (bank, service) = Bank::on(Chain::with(Family::Solana, json!({"token2022": true})).await).await;
    bank.chain.relay.set(Fault::DropSends);
    let expire = async {
        bank.chain.relay.until_sends(1).await;
        bank.chain.rpc("test_expireBlockhash", json!([])).await;
        bank.chain.relay.set(Fault::None);
    };
    let (outcome, ()) = tokio::join!(bank.pay(&service, 1, AMOUNT), expire);
    assert!(matches!(outcome, Settlement::Landed { .. }), "{outcome:?}");
    bank.assert_paid(1).await;
}

#[tokio::test]
async fn a_solana_node_that_restarts_from_a_snapshot_causes_no_second_payout() {
    let (bank, service) = Bank::on(Chain::start(Family::Solana).await).await;
    let relay = &bank.chain.relay;
    relay.intercept(|_, call| {
        let result = match call["method"].as_str()? {
            "getSignatureStatuses" => json!({"context": {"slot": 1u64 << 40}, "value": [null]}),
            "getFirstAvailableBlock" => json!(1u64 << 40),
            _ => return None,
        };
        Some((200, json!({"jsonrpc": "2.0", "id": call["id"], "result": result})))
    });
    let expire = async {
        eventually("it has landed", async || bank.chain.balance(&bank.to.address).await == AMOUNT).await;
        bank.chain.rpc("test_expireBlockhash", json!([])).await;
    };
    let paying = service.pay_out(Digest([1; 32]), &bank.to, Amount::new(AMOUNT.into()));
    let (outcome, ()) = tokio::join!(paying, expire);
    assert!(matches!(&outcome, Settlement::Unknown { reason } if reason.contains("history")), "{outcome:?}");
    relay.intercept(|_, _| None);
    assert!(matches!(bank.pay(&service, 1, AMOUNT).await, Settlement::Landed { .. }));
    bank.assert_paid(1).await;
}

#[tokio::test]
async fn an_evm_payout_is_not_paid_again_even_if_the_records_are_lost() {
    let (bank, service) = Bank::on(Chain::start(Family::Evm).await).await;
    let first = bank.pay(&service, 1, AMOUNT).await;
    let forgetful = open_service(&bank.config, &Records::in_memory()).await;
    assert_eq!(bank.pay(&forgetful, 1, AMOUNT).await, first);
    bank.assert_paid(1).await;
}

#[tokio::test]
async fn a_solana_payout_pays_no_rent_and_waits_for_its_recipients_token_account() {
    let (mut bank, service) = Bank::on(Chain::start(Family::Solana).await).await;
    bank.to.address = Wallet::generate(Family::Solana).address().to_owned();
    let outcome = bank.pay(&service, 1, AMOUNT).await;
    assert!(
        matches!(&outcome, Settlement::Refused { reason } if reason.message.contains("token account")),
        "{outcome:?}"
    );
    assert_eq!(bank.chain.relay.sends(), 0);
    bank.chain.open_account(&bank.to.address).await;
    assert!(matches!(bank.pay(&service, 1, AMOUNT).await, Settlement::Landed { .. }));
    bank.assert_paid(1).await;
}

#[tokio::test]
async fn an_evm_payout_that_another_key_began_is_seen_through_and_never_signed_anew() {
    let (bank, service) = Bank::on(Chain::start(Family::Evm).await).await;
    let chain = &bank.chain;
    chain.relay.set(Fault::HoldSends);
    tokio::select! {
        _ = bank.pay(&service, 1, AMOUNT) => {}
        () = chain.relay.until_sends(1) => {}
    }
    drop(service);
    chain.relay.set(Fault::None);
    let config = bank.config.clone().set(&chain.key("payout_key_file"), chain.key_file("payer0"));
    let outcome = bank.pay(&open_service(&config, &bank.records).await, 1, AMOUNT).await;
    assert!(matches!(outcome, Settlement::Landed { .. }), "{outcome:?}");
    bank.assert_paid(1).await;
}
