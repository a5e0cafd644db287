//! No default deletes money, or the record of it.

use std::process::Command;

use std::sync::Arc;
use tollmesh_core::digest::Digest;
use tollmesh_core::limits::Limits;
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::payment::{Account, Asset, MoneyKind, Payment, PaymentId, Settlement};
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::run::{Event, Order, ProductKind, Purchase};
use tollmesh_core::time::Timestamp;
use tollmesh_store::Journal;
use tollmesh_store::backend::Clock;
use tollmesh_store::embedded::{EmbeddedStore, MemoryDisk};
use tollmesh_store::journal::{NewRun, PaidBy};
use tollmesh_tests::{Config, Daemon, Facilitator, NETWORK, Payer, Port, Process, Program};
use tollmesh_tests::{admin_command, binary, eventually, run};

const BUYER: &str = "0x2222222222222222222222222222222222222222";

/// Writes a journal in which a balance of $500 was bought `days` ago.
async fn buy_balance_in_the_past(daemon: &Daemon, days: u64) {
    let then = Timestamp::from_millis(Timestamp::now().millis() - days * 86_400_000);
    let limits = Reloadable::new(Limits::default());
    let store =
        EmbeddedStore::load(Arc::new(MemoryDisk::default()), Clock::starting_at(then), limits.clone());
    let store = Arc::new(store.unwrap().with_writer_thread());
    let journal = Journal::over(store, MoneyKind::Test, Default::default(), limits).await.unwrap();
    let payment = Payment {
        id: PaymentId::of(&[b"long ago"]),
        payer: Account {
            address: BUYER.into(),
            asset: Asset { network: NETWORK.into(), token: "usdc".into() },
        },
        amount: Amount::new(500_000_000),
        usd: Usd::dollars(500),
        expires_at: then,
        evidence: "none".into(),
    };
    let purchase = Purchase {
        product: ProductKind::Balance,
        terms: "500".into(),
        claim: None,
        salt: [0; 16],
        secret_digest: Digest([7; 32]),
    };
    let new = || NewRun {
        order: Order::Purchase(Box::new(purchase.clone())),
        route: "POST /balance".into(),
        host: None,
        deposit_to: None,
        claims: Default::default(),
    };
    let paid_by = PaidBy::Payment { payment: &payment, price: payment.amount };
    let lock = journal.runs.begin(new(), paid_by).await.unwrap();
    for event in [Event::Settled(Settlement::landed("0xabc")), Event::Delivered] {
        lock.commit(event, None, Vec::new(), then).await.unwrap();
    }
    journal.back_up(&daemon.folder().join("past.bak")).await.unwrap();
    let restored = run(admin_command(daemon, &["restore", "past.bak", "--config", "tollmesh.toml"])
        .current_dir(daemon.folder()))
    .await;
    assert!(restored.status.success(), "{restored:?}");
}

#[tokio::test]
async fn an_old_payment_is_exported_unless_a_history_is_set_that_ends_before_it() {
    let facilitator = Facilitator::start().await;
    let config = Config::with_facilitator(&facilitator);
    let mut daemon = Daemon::new(Program::Coordinator, &config);
    buy_balance_in_the_past(&daemon, 3650).await;
    let is_exported = async |daemon: &Daemon| {
        let export = run(&mut admin_command(daemon, &["payments", "export"])).await;
        assert!(export.status.success(), "{export:?}");
        export.stdout.contains(BUYER)
    };
    // Each start prunes what is due.
    for _ in 0..2 {
        daemon.start().await;
        assert!(is_exported(&daemon).await);
        daemon.stop().await;
    }
    daemon.configure(config.set("limits.payment_history", "90d"));
    daemon.start().await;
    eventually("it is pruned", async || !is_exported(&daemon).await).await;
}

#[tokio::test]
async fn dev_takes_live_money_only_with_a_folder_that_lasts() {
    let (folder, facilitator, no_database) =
        (tempfile::tempdir().unwrap(), Facilitator::start().await, Port::reserve());
    let live = Config::with_facilitator(&facilitator).set("payments.evm.network", "eip155:8453");
    let live = live.set("payments.evm.pay_to", Payer::random().address());
    let dev = |config: &Config, more: &[&str]| {
        std::fs::write(folder.path().join("dev.toml"), config.to_string()).unwrap();
        let mut command = Command::new(binary("tollmesh"));
        command.args(["dev", "--json", "--nodes", "0", "--listen", "127.0.0.1:0", "--config", "dev.toml"]);
        command.args(more).current_dir(&folder);
        command
    };
    let database = format!("postgres://tollmesh@{}/tollmesh", no_database.address());
    for more in [&[][..], &["--database-url", &database]] {
        run(&mut dev(&live, more)).await.assert_failed_with(&["live money", "--data-dir"]);
    }
    let named = live.clone().set("data_dir", "named");
    for (config, more, kept) in [(&live, &["--data-dir", "given"][..], "given"), (&named, &[], "named")] {
        let mut process = Process::spawn(&mut dev(config, more));
        assert!(process.first_line().await.is_some(), "{}", process.stderr());
        process.signal("INT");
        assert!(process.finish().await.status.success());
        assert!(folder.path().join(kept).join("journal").exists());
    }
}
