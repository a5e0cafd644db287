//! What the pages leave as it was for programs, and who may fetch a view.

use super::*;

const BROWSER: &str = "text/html,application/xhtml+xml,*/*;q=0.8";

#[tokio::test]
async fn only_a_caller_that_prefers_html_gets_a_page() {
    let (upstream, facilitator) = (Upstream::start().await, Facilitator::start().await);
    let gateway =
        Daemon::run(Program::Node, selling(Config::with_facilitator(&facilitator), &upstream)).await;
    for (path, status) in [("/", 200), ("/t/weather/today", 402), ("/ws", 402)] {
        let usual = gateway.get(path).await;
        assert!(usual.assert_status(status).json().is_object());
        for accept in ["*/*", "application/json", "application/json, text/html"] {
            assert_eq!(gateway.get(path).header("accept", accept).await.body, usual.body);
        }
        let page = gateway.get(path).header("accept", BROWSER).await;
        assert!(page.assert_status(status).text().starts_with("<!DOCTYPE html>"));
        assert_eq!(page.header("payment-required"), usual.header("payment-required"));
        assert!(page.header("content-security-policy").unwrap().starts_with("default-src 'none'"));
    }
    assert_eq!(gateway.get("/").await.header("vary"), Some("Accept"));
    let posted = gateway.post("/t/weather/alerts", "").header("accept", BROWSER).await;
    assert_eq!(posted.assert_status(402).json()["code"], "payment_required");

    // Only a sandbox signs for a page.
    let asked = gateway.get("/t/weather/today").header("x-tollmesh-play-wallet", &"1".repeat(64)).await;
    assert_eq!(asked.assert_status(402).header("x-tollmesh-play-payment"), None);
}

#[tokio::test]
async fn a_view_needs_the_token_unless_the_config_makes_it_public() {
    for (public_totals, public_views) in [(Some(false), 0), (None, 2), (Some(true), 3)] {
        let config = Config::sandbox().set("admin.token", TOKEN);
        let config =
            public_totals.into_iter().fold(config, |config, it| config.set("admin.public_totals", it));
        let gateway = Daemon::run(Program::Node, config).await;
        let (upstream, payer) = (Upstream::start().await, Payer::random());
        gateway.fetch(&upstream.url("/a")).buy_as(&payer).await.assert_status(200);
        let views =
            ["overview", "nodes", "income", "payments", "payouts", "channels", "statements", "search?q=1"];
        for (place, view) in views.into_iter().enumerate() {
            let call = gateway.get(&format!("/dashboard/view/{view}"));
            call.header("authorization", &format!("Bearer {TOKEN}")).await.assert_status(200);
            call.header("authorization", "Bearer wrong").await.assert_error(401, "unauthorized");
            let seen = call.await.assert_status(if place < public_views { 200 } else { 401 }).text();
            assert!(!seen.to_lowercase().contains(&payer.address().to_lowercase()), "{seen}");
            assert!(public_totals == Some(true) || !seen.contains('$'), "{seen}");
        }
        gateway.get("/dashboard/admin/statement?by=payer").await.assert_error(401, "unauthorized");
    }
}

#[tokio::test]
async fn the_paywall_is_shown_where_a_redirect_that_it_paid_for_leads() {
    let upstream = Upstream::start().await;
    upstream.answer("/file", 302, &[("location", "https://example.com/signed")], "");
    let config = Config::sandbox()
        .set("targets.api.base_url", upstream.url(""))
        .set("targets.api.method", "GET")
        .set("targets.api.path", "/file")
        .set("targets.api.price", 0.001)
        .set("targets.api.reuse", "none");
    let gateway = Daemon::run(Program::Node, config).await;
    gateway.get("/t/api/file").buy().await.assert_status(302);
    let shown = gateway.get("/t/api/file").header("x-tollmesh-show-redirect", "true").buy().await;
    assert_eq!(shown.assert_status(200).header("location"), Some("https://example.com/signed"));
}
