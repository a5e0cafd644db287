//! The operator's dashboard.

use http::Method;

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

    let (restored, creditor) = restored_with_credit().await;

    let input = json!({
        "url": dev.url(), "folder": dev.folder(), "dataDir": dev.data_dir(),
        "closedUrl": closed.gateway.url(), "upstream": elsewhere.url(""), "token": TOKEN, "markup": MARKUP,
        "programs": binary("tollmesh").parent(), "restoredUrl": restored.url(),
    });
    run_cases("dashboard.js", input, &mut dev).await;
    assert_eq!(restored.credit(&creditor).await, 0);
}

async fn admin(daemon: &Daemon, words: &[&str]) -> Finished {
    let ended = run(admin_command(daemon, words).arg("--config").arg(daemon.config_file())).await;
    assert!(ended.status.success(), "{ended:?}");
    ended
}

/// A gateway whose payouts are held since a restore, and the wallet to which it owes $5.
async fn restored_with_credit() -> (Daemon, String) {
    let config = Config::sandbox().set("admin.token", TOKEN);
    let original = Daemon::run(Program::Node, &config).await;
    let close =
        original.call(Method::DELETE, "/balance").header("authorization", &original.bearer("5").await);
    let creditor = close.await.assert_status(200).json()["payer"].as_str().unwrap().to_owned();
    let backup = original.folder().join("books.bak").to_str().unwrap().to_owned();
    admin(&original, &["backup", &backup]).await;
    let mut restored = Daemon::new(Program::Node, config);
    admin(&restored, &["restore", &backup]).await;
    restored.start().await;
    assert_eq!(restored.credit(&creditor).await, 5_000_000);
    (restored, creditor)
}

/// A view's HTML, from after `mark`.
async fn view(gateway: &Daemon, name: &str, mark: &str) -> String {
    let call =
        gateway.get(&format!("/dashboard/view/{name}")).header("authorization", &format!("Bearer {TOKEN}"));
    call.await.assert_status(200).text().split_once(mark).unwrap_or_default().1.to_owned()
}

fn amounts(html: &str) -> Vec<&str> {
    html.split("<data value=\"").skip(1).map(|rest| rest.split('"').next().unwrap()).collect()
}

#[tokio::test]
async fn on_postgres_each_coordinator_shows_the_income_of_all_as_the_report_does() {
    let cluster =
        Cluster::with(2, |config, upstream| selling(config.set("admin.token", TOKEN), upstream)).await;
    let (coordinators, payer) = (&cluster.coordinators, Payer::random());
    // One of them has added up the ledger before the sales, and the other has not.
    assert_eq!(amounts(&view(&coordinators[0], "income", "").await), ["0"; 4]);
    for (coordinator, city) in coordinators.iter().zip(["paris", "rome"]) {
        coordinator.get(&format!("/t/weather/forecast/{city}")).buy_as(&payer).await.assert_status(200);
        coordinator.post("/t/weather/alerts", city).buy().await.assert_status(200);
    }
    let search = format!("search?q={}", payer.address().to_lowercase());
    eventually("all is recorded", async || {
        admin(&coordinators[0], &["ledger", "export"]).await.stdout.matches(",capture,").count() == 4
    })
    .await;
    let entries = view(&coordinators[1], &search, "<tbody>").await;
    assert_eq!(amounts(&entries), ["0.05"; 6], "a payment, a charge and a capture for each call");
    let run_id = entries.split("#/search?q=").nth(1).unwrap().split('"').next().unwrap();
    admin(&coordinators[0], &["ledger", "refund", run_id]).await;

    let report =
        admin(&coordinators[1], &["ledger", "report", "--by", "route", "--format", "csv"]).await.stdout;
    // The dashboard puts the largest first.
    let reported = Vec::from_iter(
        report.lines().skip(1).collect::<Vec<_>>().into_iter().rev().flat_map(|row| row.split(',').skip(2)),
    );
    assert_eq!(reported, ["0.5", "0", "0", "0.5", "0.05", "0", "0", "0.05"], "{report}");
    for coordinator in coordinators {
        let agrees = async || amounts(&view(coordinator, "income", "By route").await).starts_with(&reported);
        eventually("the dashboard agrees with the report", agrees).await;
        assert_eq!(amounts(&view(coordinator, "income", "").await)[0], "0.55");
    }
}
