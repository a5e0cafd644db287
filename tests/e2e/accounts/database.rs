//! The debate server on PostgreSQL.

use std::process::Command;

use super::*;

#[tokio::test]
async fn a_store_moves_to_postgres_whole_outlives_its_restart_and_has_one_server() {
    let (mut fixture, mut database) = (DebateFixture::start().await, Postgres::start().await);
    let client = fixture.funded("1").await;
    for n in 0..20 {
        client.debate(&format!("Is {n} odd?")).await.events().last("final");
    }
    let history = client.get("/v1/user/history?limit=7&page=2&search=odd").await;
    fixture.dev.kill();

    let config = fixture
        .provider
        .configure(Config::default(), "deepseek", &MODELS)
        .set("database_url", database.url())
        .set("accounts.sealing_key_file", fixture.dev.data_dir().join("debate/sealing.key"));
    let mut server = Daemon::new(Program::Debate, &config);
    std::fs::write(server.folder().join("provider.key"), PROVIDER_KEY).unwrap();
    let mut moving = Command::new(binary("tollmesh-debate"));
    moving
        .args(["move-store", "--config"])
        .arg(server.config_file())
        .arg("--data-dir")
        .arg(fixture.dev.data_dir().join("debate"));
    assert!(run(&mut moving).await.stdout.contains("rows agree"));
    assert!(run(&mut moving).await.stdout.contains("already"));
    fixture.dev.refusal().await.assert_failed_with(&["was moved"]);

    server.start().await;
    let client = DebateClient::new(server.url(), &client.token);
    assert_eq!(client.get("/v1/user/history?limit=7&page=2&search=odd").await, history);
    let second = Config::default().set("database_url", database.url());
    Daemon::new(Program::Debate, second).refusal().await.assert_failed_with(&["another debate server"]);

    database.crash().await;
    client.debate("Now?").await.assert_status(503);
    database.resume().await;
    client.debate("Now?").await.events().last("final");
    server.crash_and_restart().await;
    let credits = DebateClient::new(server.url(), &client.token).get("/v1/user/credits").await;
    assert_eq!(json!([credits["balance_usd"], credits["reserved_usd"]]), json!([0.9706, 0.0]));
}
