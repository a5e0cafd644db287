//! The operator's dashboard.

use super::*;

#[tokio::test]
async fn an_operator_runs_a_business_from_the_dashboard() {
    let (upstream, elsewhere) = (Upstream::start().await, Upstream::start().await);
    let config = selling(Config::default().set("admin.token", TOKEN), &upstream);
    let mut dev = Daemon::new(Program::Dev, config).with_arguments(&["--nodes", "2"]).with_shifting_clock();
    // The script moves the clock on, and buys a year of history as it goes.
    dev.shift_clock(-364 * 86_400);
    dev.start().await;

    // A second gateway shows nothing to the public, has a node that names itself in markup, and has a pending payment.
    let closed =
        Mesh::with(0, |config| config.set("admin.token", TOKEN).set("admin.public_totals", false)).await;
    let mut node = Node::init(&closed.gateway, &["--region", MARKUP]).await;
    node.edit("\"ops@example.com\"", "'<script>alert(2)</script>'");
    node.start_and_join().await;
    closed.facilitator.on_settle(Settle::Fail);
    closed.fetch("/a").buy().await.assert_status(503);

    let input = json!({
        "url": dev.url(), "folder": dev.folder(), "dataDir": dev.data_dir(),
        "closedUrl": closed.gateway.url(), "upstream": elsewhere.url(""), "token": TOKEN, "markup": MARKUP,
        "programs": binary("tollmesh").parent(),
    });
    run_cases("dashboard.js", input, &mut dev).await;
}
