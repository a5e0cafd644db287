//! `tollmesh-node payments` and `tollmesh-coordinator payments`.

use std::collections::HashMap;
use std::process::Command;

use tollmesh_tests::{
    Config, Daemon, Facilitator, Finished, PRICE, Program, Settle, Upstream, World, binary, run,
};

type Row = HashMap<String, String>;

async fn payments_of(program: &str, daemon: &Daemon, arguments: &[&str]) -> Finished {
    let mut command = Command::new(binary(program));
    run(command.arg("payments").arg("--data-dir").arg(daemon.data_dir()).args(arguments)).await
}

async fn payments(world: &World, arguments: &[&str]) -> Finished {
    payments_of("tollmesh-node", &world.gateway, arguments).await
}

async fn export(world: &World, filter: &[&str]) -> Vec<Row> {
    let ended = payments(world, &[&["export"], filter].concat()).await;
    assert!(ended.status.success(), "{ended:?}");
    csv::Reader::from_reader(ended.stdout.as_bytes()).deserialize().map(Result::unwrap).collect()
}

/// Repeats while the gateway happens to be asking about that payment itself.
async fn resolve(world: &World, arguments: &[&str]) {
    tollmesh_tests::eventually("the verdict is taken", async || {
        let ended = payments(world, &[&["resolve"], arguments].concat()).await;
        assert!(ended.status.success() || ended.stderr.contains("being settled now"), "{ended:?}");
        ended.status.success()
    })
    .await;
}

#[tokio::test]
async fn both_daemons_list_what_was_settled_and_no_signature() {
    for (program, name) in [(Program::Node, "tollmesh-node"), (Program::Coordinator, "tollmesh-coordinator")]
    {
        let (facilitator, upstream) = (Facilitator::start().await, Upstream::start().await);
        let mut gateway = Daemon::run(program, Config::with_facilitator(&facilitator)).await;
        let payments = [gateway.payment().await, gateway.payment().await];
        for (target, payment) in ["/a", "/b"].into_iter().zip(&payments) {
            gateway.fetch(&upstream.url(target)).paying(payment).await.assert_status(200);
        }
        gateway.crash_and_restart().await;

        for command in ["list", "export"] {
            let shown = payments_of(name, &gateway, &[command]).await.stdout;
            assert_eq!(shown.lines().count(), 3, "{shown}");
            for ((line, transfer), payment) in
                shown.lines().skip(1).zip(facilitator.transfers()).zip(&payments)
            {
                let words = ["settled", &transfer.payer, &transfer.transaction, "0.001"];
                assert!(words.iter().all(|word| line.contains(word)), "{line}");
                assert!(!line.contains(&payment.signature()[2..]));
            }
        }
        let latest = payments_of(name, &gateway, &["list", "--limit", "1"]).await.stdout;
        assert!(latest.contains(payments[1].payer()) && !latest.contains(payments[0].payer()), "{latest}");
    }
}

#[tokio::test]
async fn the_operators_verdict_ends_a_pending_payment_either_way() {
    let mut world = World::start().await;
    world.fetch("/settled").buy().await.assert_status(200);
    world.facilitator.on_settle(Settle::Fail);
    let (landed, failed) = (world.gateway.payment().await, world.gateway.payment().await);
    world.fetch("/landed").paying(&landed).await.assert_error(503, "settlement_pending");
    world.fetch("/failed").paying(&failed).await.assert_error(503, "settlement_pending");

    let pending = export(&world, &["--pending"]).await;
    assert_eq!(Vec::from_iter(pending.iter().map(|row| &row["payer"])), [landed.payer(), failed.payer()]);
    resolve(&world, &[&pending[0]["id"], "--landed", "--transaction", "=1+1,\"x\""]).await;
    payments(&world, &["resolve", &pending[1]["id"], "--failed"])
        .await
        .assert_failed_with(&["can still land"]);
    resolve(&world, &[&pending[1]["id"], "--failed", "--force"]).await;
    world.gateway.crash_and_restart().await;

    let reply = world.fetch("/landed").paying(&landed).await;
    assert_eq!(reply.assert_status(200).receipt().unwrap()["transaction"], "=1+1,\"x\"");
    world.fetch("/failed").await.assert_status(402);
    assert_eq!(world.upstream.calls(), 2);
    assert_eq!(export(&world, &["--pending"]).await, []);
    // A spreadsheet must not run it.
    assert_eq!(export(&world, &[]).await[1]["transaction"], "'=1+1,\"x\"");

    payments(&world, &["resolve", &pending[0]["id"], "--failed"])
        .await
        .assert_failed_with(&["neither pending nor flagged"]);
    payments(&world, &["resolve", "999999", "--landed"]).await.assert_failed_with(&["no payment"]);
    payments(&world, &["resolve", &pending[0]["id"]]).await.assert_failed_with(&["--landed"]);
}

#[tokio::test]
async fn a_payment_that_was_only_said_to_be_used_is_flagged_until_it_is_reviewed() {
    let world = World::start().await;
    world.facilitator.on_settle(Settle::LandThenFail);
    world.fetch("/a").paying(&world.gateway.payment().await).persist().await.assert_status(200);

    let flagged = export(&world, &["--flagged"]).await;
    assert_eq!(
        (flagged.len(), &*flagged[0]["status"], &flagged[0]["amount"]),
        (1, "settled", &PRICE.to_string())
    );
    assert!(flagged[0]["flag"].contains("used"), "{flagged:?}");
    resolve(&world, &[&flagged[0]["id"], "--failed"]).await;
    assert_eq!(export(&world, &["--flagged"]).await, []);
    assert_eq!(export(&world, &[]).await[0]["status"], "unpaid");
}
