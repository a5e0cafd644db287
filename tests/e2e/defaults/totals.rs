//! A gateway's takings are for its operator.

use tollmesh_tests::*;

const TOKEN: &str = "the-operators-own-token";
/// What the gateway has taken, which no other figure resembles.
const TAKINGS: &str = "731.25";

async fn with_takings(program: Program, config: Config) -> Daemon {
    let gateway = Daemon::run(program, config.set("admin.token", TOKEN)).await;
    gateway.post(&format!("/balance?usd={TAKINGS}"), "").buy().await.assert_status(200);
    gateway
}

#[tokio::test]
async fn without_the_token_no_route_gives_money_figures_and_monitoring_still_works() {
    for program in [Program::Coordinator, Program::Node] {
        let gateway = with_takings(program, Config::sandbox()).await;
        for path in ["/metrics", "/dashboard/data", "/dashboard", "/", "/health", "/stats", "/openapi.json"] {
            let page = gateway.get(path).await.assert_status(200).text();
            assert!(!page.contains(TAKINGS) && !page.contains("731250000"), "{page}");
        }
        let metrics = gateway.get("/metrics").await.text();
        assert!(metrics.contains("tollmesh_journal_up 1") && !metrics.contains("dollars"), "{metrics}");
        assert!(gateway.get("/dashboard/data").await.json()["revenue"].is_null());

        for path in ["/metrics", "/dashboard/data"] {
            let with = |token: &str| gateway.get(path).header("authorization", &format!("Bearer {token}"));
            assert!(with(TOKEN).await.assert_status(200).text().contains(TAKINGS));
            with("not-the-operators-token").await.assert_error(401, "unauthorized");
        }
    }
}

#[tokio::test]
async fn public_totals_shows_them_to_anyone_and_dev_sets_it_unless_its_config_does() {
    let public = with_takings(Program::Node, Config::sandbox().set("admin.public_totals", true)).await;
    let dev = with_takings(Program::Dev, Config::default()).await;
    let closed = with_takings(Program::Dev, Config::default().set("admin.public_totals", false)).await;
    for path in ["/metrics", "/dashboard/data"] {
        assert!(public.get(path).await.text().contains(TAKINGS));
        assert!(dev.get(path).await.text().contains(TAKINGS));
        closed.get(path).await.assert_error(401, "unauthorized");
    }
}
