//! The shop front, the paywall and `/account`.

use tollmesh_payments::client::Family;

use super::*;
use crate::chains::chain::Chain;

#[tokio::test]
async fn a_visitor_pays_and_a_customer_keeps_a_balance() {
    let (upstream, chain) = (Upstream::start().await, Chain::start(Family::Evm).await);
    let script = "<script>localStorage.stolen = 1; alert(1)</script>";
    upstream.answer("/maps/page", 200, &[("content-type", "text/html")], format!("<h1>A map</h1>{script}"));
    let picture = format!(r#"<svg xmlns="http://www.w3.org/2000/svg">{script}</svg>"#);
    upstream.answer("/maps/picture", 200, &[("content-type", "image/svg+xml")], picture);
    let config = selling(Config::sandbox(), &upstream).set("targets.weather.hosts", ["weather.test"]);
    let mut sandbox = Daemon::run(Program::Node, config).await;
    let on_chain = Daemon::run(Program::Node, selling(chain.config(), &upstream)).await;
    let payer = chain.funded_payer(5_000_000).await;

    let input = json!({
        "url": sandbox.url(), "chainUrl": on_chain.url(), "network": chain.text("/network"), "markup": MARKUP,
        "walletKey": payer.private_key(), "folder": sandbox.folder(), "programs": binary("tollmesh").parent(),
    });
    run_cases("buyers.js", input, &mut sandbox).await;

    // One forecast, a balance of $0.50 and a top-up of $0.25, however often they were clicked or sent again.
    assert_eq!(chain.balance(&payer.address()).await, 5_000_000 - chain.received().await);
    assert_eq!(chain.received().await, 50_000 + 500_000 + 250_000);
}
