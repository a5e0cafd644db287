//! Reaching a database, and moving a journal into one.

use std::process::Command;

use super::*;

fn on(url: &str, config: Config) -> Daemon {
    Daemon::new(Program::Coordinator, config).with_arguments(&["--database-url", url])
}

#[tokio::test]
async fn a_wrong_url_another_kind_or_a_newer_schema_is_refused_without_the_password() {
    let (database, nowhere, facilitator) =
        (Postgres::start().await, Port::reserve(), Facilitator::start().await);
    let refuses = async |url: &str, config: Config, words: &str| {
        let refusal = on(url, config).refusal().await;
        refusal.assert_failed_with(&[words]);
        assert!(!refusal.stderr.contains("hunter2"), "{refusal:?}");
    };
    let url = database.url();
    for (url, words) in [
        (url.replace("postgres://", "mysql://"), "expected a URL"),
        (url.replace("hunter2", "a@hunter2"), "%40"),
        (url.replace("-of-the-test", ""), "password authentication failed"),
        (format!("{url}_absent"), "does not exist"),
        (format!("postgres://u:hunter2@{}/db", nowhere.address()), "refused"),
    ] {
        refuses(&url, Config::sandbox(), words).await;
    }
    on(&url, Config::sandbox()).start().await;
    refuses(&url, Config::with_facilitator(&facilitator), "holds sandbox money").await;
    database.query("UPDATE tollmesh_schema SET version = version + 1").await;
    refuses(&url, Config::sandbox(), "use a newer Tollmesh").await;
}

#[tokio::test]
async fn tls_is_used_and_its_certificate_is_checked() {
    let (database, stranger) = (Postgres::start().await, Identity::new(b"other"));
    let trusting = |file: &std::path::Path| format!("{}?sslrootcert={}", database.url(), file.display());
    on(&trusting(stranger.ca_file.path()), Config::sandbox())
        .refusal()
        .await
        .assert_failed_with(&["certificate"]);
    let untrusting = format!("{}?sslmode=require", database.url());
    on(&untrusting, Config::sandbox()).refusal().await.assert_failed_with(&["sslrootcert"]);
    let _coordinator = Daemon::run(
        Program::Coordinator,
        Config::sandbox().set("database_url", trusting(database.ca_file())),
    )
    .await;
    let encrypted = "SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'tollmesh'";
    assert_eq!(database.query(encrypted).await, "t");
}

#[tokio::test]
async fn a_moved_journal_has_all_its_money_and_replies_and_the_old_one_never_opens_again() {
    let payer = Payer::random();
    let (mut mesh, database, other) =
        (Mesh::start(1).await, Postgres::start().await, Postgres::start().await);
    let (payment, bearer) = (mesh.gateway.payment_of(&payer).await, balance(&mesh.gateway, "1").await);
    let written = mesh.submit("/order").paying(&payment).await.data();
    mesh.fetch("/a").header("authorization", &bearer).await.assert_status(200);
    let (config, data_dir) = (mesh.gateway.config_file(), mesh.gateway.data_dir());
    let move_to = async |database: &Postgres| {
        let mut command = Command::new(binary("tollmesh-coordinator"));
        command.args(["move-journal", "--database-url", &database.url(), "--config"]).arg(&config);
        run(command.arg("--data-dir").arg(&data_dir)).await
    };
    move_to(&database).await.assert_failed_with(&["in use"]);
    mesh.gateway.kill();
    let embedded = Config::with_facilitator(&mesh.facilitator);
    let shared = embedded.clone().set("database_url", database.url());
    mesh.gateway.configure(&shared);
    mesh.gateway.refusal().await.assert_failed_with(&["move-journal"]);

    let moved = move_to(&database).await;
    assert!(moved.status.success() && moved.stdout.contains("999000"), "{moved:?}");
    assert!(move_to(&database).await.stdout.contains("already"));
    move_to(&other).await.assert_failed_with(&["already moved"]);
    mesh.gateway.configure(embedded);
    mesh.gateway.refusal().await.assert_failed_with(&["moved to a database"]);

    mesh.gateway.configure(shared);
    mesh.gateway.start().await;
    assert_eq!(
        (mesh.submit("/order").buy_as(&payer).await.data(), left(&mesh.gateway, &bearer).await),
        (written, 999 * PRICE)
    );
    mesh.fetch("/b").paying(&payment).await.assert_status(402);
    mesh.nodes[0].until_linked(&mesh.gateway, true).await;
    assert_eq!(mesh.earned(&mesh.nodes[0]).await, PRICE * 8 / 10);
}
