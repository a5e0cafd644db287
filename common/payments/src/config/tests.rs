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
    assert_eq!(config.tables().count(), 3);

    let mut config = parse("[solana]");
    config.fill_for_dev(Some("http://127.0.0.1:1".parse().unwrap()));
    assert_eq!(config.check(), Ok(MoneyKind::Test));
    assert_eq!(config.tables().map(|(family, _)| family).collect::<Vec<_>>(), [Family::Solana]);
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
        (sandbox.replace("84532", "10"), "payments.evm.asset is missing"),
        (format!("{sandbox}decimals=18"), "payments.evm.decimals is 18, but this token has 6"),
        (format!("{sandbox}request_price=0"), "payments.evm.request_price is 0"),
        (format!("{sandbox}max_priority_fee_lamports=1"), "belongs only in [payments.solana]"),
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
fn only_live_networks_have_a_minimum_charge_by_default() {
    for (network, units) in [("base-sepolia", 10), ("base", 1000)] {
        let text = format!("facilitator_url='http://127.0.0.1:1'\n{}", EVM.replace("eip155:84532", network));
        let plan = parse(&text).plan().unwrap();
        assert_eq!(plan.rails[0].network.charge(Usd::micros(10)).unwrap().0.units(), units);
    }
}
