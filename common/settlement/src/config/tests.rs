use rand::rngs::StdRng;
use rand::{Rng as _, SeedableRng as _};
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::payment::MoneyKind;
use tollmesh_payments::network::Family;
use tollmesh_payments::wallet::Wallet;

use super::file::dev_pay_to;
use super::*;

const EVM: &str = "[evm]\nnetwork='eip155:84532'\npay_to='0x209693Bc6afc0C5328bA36FaF03C514EF312287C'\n";
const ICP: &str = "pay_to='rzrqp-c7kxo-zqxhx-rnlbi-tg36a-n4hz6-ttgbt-5j7n6-rmxrf-3o3mt-vae'\n";

fn parse(text: &str) -> PaymentsConfig {
    toml::from_str(text).unwrap()
}

#[test]
fn dev_offers_all_three_networks_unless_the_file_names_some() {
    let mut config = PaymentsConfig::default();
    config.fill_for_dev(None);
    assert_eq!(config.check(), Ok(MoneyKind::Sandbox));
    assert_eq!(config.networks.len(), 3);

    let mut config = parse("[solana]");
    config.fill_for_dev(Some("http://127.0.0.1:1".parse().unwrap()));
    assert_eq!(config.check(), Ok(MoneyKind::Test));
    assert_eq!(Vec::from_iter(config.networks.keys()), ["solana"]);
}

#[test]
fn dev_never_sends_real_money_to_its_constant_address() {
    let mut config = parse("[evm]\nnetwork='base'");
    config.fill_for_dev(Some("http://127.0.0.1:1".parse().unwrap()));
    assert_eq!(config.check().unwrap_err().key.as_deref(), Some("pay_to"));
}

#[test]
fn a_wrong_setting_is_named() {
    let sandbox = format!("{EVM}settle='sandbox'\n");
    let facilitated = format!("facilitator_url='http://127.0.0.1:1'\n{EVM}");
    let live_icp = format!("[icp]\nnetwork='icp:1:ryjl3-tyaaa-aaaaa-aaaba-cai'\n{ICP}");
    let cases = [
        (String::new(), "payments names no network"),
        (EVM.to_owned(), "payments.evm.settle is missing"),
        (format!("{EVM}settle='chian'"), "payments.evm.settle is \"chian\""),
        (format!("{EVM}settle='chain'"), "payments.evm.rpc_url is missing"),
        (format!("{EVM}settle='chain'\nrpc_url='ws://a'"), "payments.evm.rpc_url has the scheme"),
        (format!("{EVM}settle='chain'\nrpc_url='http://a'"), "payments.evm.key_file is missing"),
        (format!("{EVM}settle='facilitator'"), "payments.evm.facilitator_url is missing"),
        (format!("{facilitated}payout_key_file='k'"), "payments.evm.rpc_url is missing"),
        (format!("{facilitated}facilitator_key_file='k'"), "payments.evm.facilitator_url is missing"),
        (sandbox.replace("Bc6", "bc6"), "fails its EIP-55 checksum"),
        (sandbox.replace("84532", "8453"), "payments.evm.settle is \"sandbox\" on a live network"),
        (sandbox.replace("84532", "084532"), "payments.evm.network is"),
        (sandbox.replace("84532", "999"), "payments.evm.asset is missing"),
        (format!("{sandbox}decimals=18"), "payments.evm.decimals is 18, but this token has 6"),
        (format!("{sandbox}request_price=0"), "payments.evm.request_price is 0"),
        (
            format!("{sandbox}max_priority_fee_lamports=1"),
            "belongs only in the table of a network of the solana family",
        ),
        (format!("{facilitated}{live_icp}"), "payments.icp.usd_per_token is missing"),
        (format!("{facilitated}{live_icp}usd_per_token=3"), "takes live money, but payments.evm takes test"),
        (
            format!("facilitate_for=['0x209693bc6afc0c5328ba36faf03c514ef312287c']\n{sandbox}"),
            "our own pay_to",
        ),
    ];
    for (text, expected) in cases {
        let error = parse(&text).check().unwrap_err().to_string();
        assert!(error.contains(expected), "{text}\n{error}");
    }
}

#[test]
fn only_on_a_live_network_is_a_facilitator_taken_to_charge_by_default() {
    for (network, units) in [("base-sepolia", 10), ("base", 1010)] {
        let plan = facilitated(Family::Evm, network, Wallet::generate(Family::Evm).address()).plan().unwrap();
        assert_eq!(plan.rails[0].pricing.due(Price::Usd(Usd::micros(10))).unwrap().amount.units(), units);
    }
}

fn facilitated(family: Family, network: &str, pay_to: &str) -> PaymentsConfig {
    parse(&format!(
        "facilitator_url='http://127.0.0.1:1'\n[{family}]\nnetwork='{network}'\npay_to='{pay_to}'\nusd_per_token=1"
    ))
}

fn live(family: Family, pay_to: &str) -> Result<MoneyKind, ConfigError> {
    let network = tollmesh_payments::network::BUILTIN
        .iter()
        .find(|known| known.family == family && known.live)
        .unwrap();
    facilitated(family, network.id, pay_to).check()
}

#[test]
fn a_live_network_refuses_example_and_burn_addresses() {
    let evm = [
        "0x0000000000000000000000000000000000000000",
        "0x0000000000000000000000000000000000000001",
        "0x0000000000000000000000000000000000000100",
        "0x000000000000000000000000000000000000dEaD",
        "0xdead000000000000000000000000000000000000",
        "0xdead000000000000000042069420694206942069",
        "0xdeadbeefdeadbeefdeadbeefdeadbeefdeadbeef",
        "0x1111111111111111111111111111111111111111",
        "0x1234567890123456789012345678901234567890",
        "0x0123456789abcdef0123456789abcdef01234567",
        "0xEeeeeEeeeEeEeeEeEeEeeEEEeeeeEeeeeeeeEEeE",
        "0x4200000000000000000000000000000000000006",
        "0x209693bc6afc0c5328ba36faf03c514ef312287c",
        "0x857b06519e91e3a54538791bdbb0e22373e36b66",
        "0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266",
        "0x70997970c51812dc3a010c7d01b50e0d17dc79c8",
        "0x833589fCD6eDb6E08f4c7C32D4f71b54bdA02913",
        "0x036CbD53842c5426634e7929541eC2318f3dCF7e",
    ];
    let solana = [
        "11111111111111111111111111111111",
        "1nc1nerator11111111111111111111111111111111",
        "TokenkegQfeZyiNwAJbNbGKPFXCWuBvf9Ss623VQ5DA",
        "EPjFWdd5AufqSSqeM2qN1xzybapC8G4wEGGkZwyTDt1v",
    ];
    let icp = [
        "2vxsx-fae",
        "aaaaa-aa",
        "e3mmv-5qaaa-aaaah-aadma-cai",
        "rrkah-fqaaa-aaaaa-aaaaq-cai",
        "ryjl3-tyaaa-aaaaa-aaaba-cai",
    ];
    for (family, addresses) in Family::ALL.iter().copied().zip([&evm[..], &solana, &icp]) {
        for address in addresses.iter().copied().chain([&*dev_pay_to(family)]) {
            let error = live(family, address).expect_err(address).to_string();
            assert!(error.starts_with(&format!("payments.{family}.pay_to is ")), "{error}");
            assert!(!error.contains("is not"), "{address} should be well-formed: {error}");
        }
    }
}

#[test]
fn a_live_network_takes_real_and_vanity_addresses() {
    let mut rng = StdRng::seed_from_u64(7);
    for _ in 0..200 {
        let bytes: [u8; 32] = rng.random();
        for (family, address) in [
            (Family::Evm, format!("0x{}", hex::encode(&bytes[..20]))),
            (Family::Evm, format!("0x00000000000000{}", hex::encode(&bytes[..13]))),
            (Family::Solana, bs58::encode(bytes).into_string()),
            (Family::Icp, candid::Principal::self_authenticating(bytes).to_text()),
            (Family::Icp, "mxzaz-hqaaa-aaaar-qaada-cai".to_owned()),
        ] {
            assert_eq!(live(family, &address), Ok(MoneyKind::Live), "{address}");
        }
    }
}
