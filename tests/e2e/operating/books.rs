//! `audit`, `backup`, `restore`, and the pruning of old payments.

use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::future::join_all;

use super::*;

/// Received, served or in runs, returned, in credits and in balances.
fn amounts(audit: &str) -> [u64; 5] {
    let row = audit.lines().find(|line| line.starts_with(NETWORK)).unwrap_or_else(|| panic!("{audit}"));
    let cells: Vec<u64> = row.split_whitespace().filter_map(|cell| cell.parse().ok()).collect();
    [cells[0], cells[1] + cells[3], cells[2], cells[4], cells[5]]
}

#[tokio::test]
async fn a_backup_under_load_restores_to_books_that_balance_and_have_all_that_was_answered() {
    let payer = Payer::random();
    let world = World::start().await;
    let (bearer, is_over) = (buy_balance(&world.gateway, 100).await, AtomicBool::new(false));
    let payment = world.gateway.payment_of(&payer).await;
    let order = world.submit("/order", json!(1)).paying(&payment).await;
    let callers = (0..8).map(async |caller| {
        for n in (0..).take_while(|_| !is_over.load(Relaxed)) {
            let call = world.submit(&format!("/{caller}/{n}"), json!(n));
            let reply =
                if caller < 2 { call.buy().await } else { call.header("authorization", &bearer).await };
            reply.assert_status(200);
        }
    });
    let backing_up = async {
        world.upstream.until_called(200).await;
        output(&world.gateway, &["backup", "books.bak"]).await;
        world.upstream.until_called(world.upstream.calls() + 50).await;
        is_over.store(true, Relaxed);
    };
    tokio::join!(join_all(callers), backing_up);
    let paid: u64 = world.facilitator.transfers().iter().map(|transfer| transfer.amount).sum();
    let served = world.upstream.calls() as u64 * PRICE;
    assert_eq!(amounts(&output(&world.gateway, &["audit"]).await), [paid, served, 0, 0, paid - served]);
    let admin = format!("Bearer {}", output(&world.gateway, &["admin-token"]).await.trim());
    assert_eq!(
        world.gateway.get("/dashboard/data").header("authorization", &admin).await.json()["revenue"][0]["earned"],
        served as f64 / 1e6
    );

    let backup = world.gateway.folder().join("books.bak");
    assert_eq!(backup.metadata().unwrap().permissions().mode() & 0o077, 0);
    let mut restored = Daemon::new(Program::Node, Config::with_facilitator(&world.facilitator));
    let [received, held @ ..] = amounts(&output(&restored, &["restore", backup.to_str().unwrap()]).await);
    assert_eq!(received, held.iter().sum::<u64>());
    assert!((192 * PRICE..served).contains(&held[0]), "{held:?}");

    restored.start().await;
    assert_eq!(
        restored.submit(&world.upstream.url("/order"), json!(1)).buy_as(&payer).await.data(),
        order.data()
    );
    restored.fetch(&world.upstream.url("/other")).paying(&payment).await.assert_status(402);
    restored.fetch(&world.upstream.url("/other")).header("authorization", &bearer).await.assert_status(200);
    assert!(output(&restored, &["audit"]).await.contains("The books balance"));
}

#[tokio::test]
async fn no_restore_gives_a_target_a_run_id_that_it_has_seen() {
    let (upstream, facilitator) = (Upstream::start().await, Facilitator::start().await);
    let config = Config::with_facilitator(&facilitator)
        .set("targets.shop.base_url", upstream.url(""))
        .set_tables("targets.shop.routes", json!([{"method": "POST", "path": "/order", "price": 0.01}]));
    let run_id = async |daemon: &Daemon| {
        daemon.post("/t/shop/order", "{}").buy().await.assert_status(200);
        upstream.last().header("x-tollmesh-run").unwrap().to_owned()
    };
    let original = Daemon::run(Program::Node, &config).await;
    output(&original, &["backup", "books.bak"]).await;
    let mut seen = vec![run_id(&original).await];
    for _ in 0..2 {
        let mut restored = Daemon::new(Program::Node, &config);
        output(&restored, &["restore", original.folder().join("books.bak").to_str().unwrap()]).await;
        restored.start().await;
        let id = run_id(&restored).await;
        assert!(!seen.contains(&id), "{id}");
        seen.push(id);
    }
}

#[tokio::test]
async fn neither_command_overwrites_and_only_a_whole_backup_of_the_same_money_restores() {
    let mut world = World::start().await;
    world.fetch("/a").buy().await.assert_status(200);
    output(&world.gateway, &["backup", "books.bak"]).await;
    let fails = async |daemon: &Daemon, words: &[&str], why| {
        run(&mut command("tollmesh-node", daemon, words)).await.assert_failed_with(&[why]);
    };
    fails(&world.gateway, &["backup", "books.bak"], "exists").await;
    world.gateway.stop().await;
    fails(&world.gateway, &["restore", "books.bak"], "exists").await;

    let whole = std::fs::read(world.gateway.folder().join("books.bak")).unwrap();
    let journal = std::fs::read(world.gateway.data_dir().join("journal.redb")).unwrap();
    let same = Config::with_facilitator(&world.facilitator);
    for (bytes, config) in
        [(&whole[..whole.len() / 2], &same), (&[], &same), (&journal, &same), (&whole, &Config::sandbox())]
    {
        let fresh = Daemon::new(Program::Node, config);
        std::fs::write(fresh.folder().join("given"), bytes).unwrap();
        fails(&fresh, &["restore", "given"], "cannot be restored").await;
        assert!(!fresh.journal_folder().exists());
    }
}

#[tokio::test]
async fn the_debate_servers_backup_has_its_accounts_and_history() {
    let fixture = DebateFixture::start().await;
    let member = fixture.funded("1").await;
    member.debate("Is 3 odd?").await.events().last("final");
    let mut restored = Daemon::new(Program::Debate, "");
    let mut backup = Command::new(binary("tollmesh-debate"));
    backup.args(["backup", "debates.bak", "--data-dir"]).arg(fixture.dev.data_dir().join("debate"));
    for command in [
        backup.current_dir(restored.folder()),
        &mut command("tollmesh-debate", &restored, &["restore", "debates.bak"]),
    ] {
        let ended = run(command).await;
        assert!(ended.status.success(), "{ended:?}");
    }
    std::fs::copy(fixture.dev.data_dir().join("debate/sealing.key"), restored.data_dir().join("sealing.key"))
        .unwrap();
    restored.start().await;
    assert_eq!(
        DebateClient::new(restored.url(), &member.token).get("/v1/user/history").await,
        member.get("/v1/user/history").await
    );
}

#[tokio::test]
async fn a_payment_that_could_still_verify_is_remembered_past_the_history() {
    let short =
        |config: Config| config.set("limits.payment_history", "1s").set("limits.payment_window", "1s");
    let world = World::with(short).await;
    world.facilitator.forgive_duplicates();
    world.facilitator.verify_anything();
    let payment = world.gateway.payment().await;
    world.fetch("/a").ttl(1).paying(&payment).await.assert_status(200);
    outlast(5).await;
    world.fetch("/b").paying(&payment).await.assert_status(402);

    // What has expired may be forgotten, so it is refused whatever a facilitator says.
    let challenge = world.gateway.challenge().await;
    let expired =
        Payer::random().sign_changed(&challenge, json!({"validBefore": (unix_time() - 200).to_string()}));
    world.fetch("/b").paying(&expired).await.assert_status(402);
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn a_backup_in_the_data_folder_is_whole_whatever_its_name() {
    let world = World::start().await;
    let file = world.gateway.data_dir().join("backup");
    output(&world.gateway, &["backup", file.to_str().unwrap()]).await;
    assert_ne!(file.metadata().unwrap().len(), 0);
    let draft = file.with_extension("part");
    run(&mut admin_command(&world.gateway, &["backup", draft.to_str().unwrap()]))
        .await
        .assert_failed_with(&["another name"]);
}
