//! The money that the proxy puts into its balance is never lost, however the proxy ends.

use std::os::unix::fs::PermissionsExt as _;
use std::path::PathBuf;

use super::*;

fn balance_file(user: &User) -> PathBuf {
    let files = std::fs::read_dir(user.home.path().join(".config/tollmesh/balances")).unwrap();
    files
        .map(|file| file.unwrap().path())
        .find(|path| path.extension().is_some_and(|it| it == "json"))
        .unwrap()
}

/// Closes the balance, and checks that all that left the wallet was spent on `calls` or has come back.
async fn assert_nothing_is_lost(world: &World, user: &User, calls: u64) {
    user.succeed(&["proxy", "--close"]).await;
    let (address, calls_made) = (user.wallet.address(), world.upstream.calls() as u64);
    assert_eq!(
        (world.facilitator.paid_by(&address), calls_made),
        (calls * PRICE + world.gateway.credit(&address).await, calls)
    );
}

#[tokio::test]
async fn one_balance_serves_proxies_side_by_side_and_after_a_stop_or_a_crash() {
    let world = shop().await;
    let user = User::of(world.gateway.url());
    let (mut first, second) = tokio::join!(user.proxy(&[]), user.proxy(&[]));
    let (a, b) = (first.client.get("/t/shop/a"), second.client.get("/t/shop/b"));
    let (a, b) = tokio::join!(a.send(), b.send());
    assert_eq!((a.status, b.status), (200, 200));
    first.process.kill();
    assert!(second.stop().await.contains("$0.998 stays in the balance"));
    user.proxy(&[]).await.client.get("/t/shop/c").await.assert_status(200);
    world.assert_calls_and_charges(3, 1);
    assert_eq!(balance_file(&user).metadata().unwrap().permissions().mode() & 0o077, 0);
    assert_nothing_is_lost(&world, &user, 3).await;
}

#[tokio::test]
async fn a_crash_during_a_purchase_or_a_top_up_pays_once_and_keeps_the_money() {
    for (fault, calls_before) in
        [(Fault::VanishAfterSend, 0), (Fault::HoldSends, 0), (Fault::VanishAfterSend, 10)]
    {
        let world = shop().await;
        let front = Relay::to(world.gateway.url()).await;
        let user = User::of(&front.url);
        let mut proxy = user.proxy(&["--deposit", "0.01"]).await;
        front.spare_keys();
        let call = proxy.client.get("/t/shop/a");
        for _ in 0..calls_before {
            call.send().await.assert_status(200);
        }
        let sends = front.sends();
        front.set(fault);
        let _waiting = call.spawn();
        front.until_sends(sends + 1).await;
        proxy.process.kill();

        front.set(Fault::None);
        let proxy = user.proxy(&["--deposit", "0.01"]).await;
        proxy.client.get("/t/shop/a").await.assert_status(200);
        assert_eq!(world.facilitator.transfers().len() as u64, calls_before / 10 + 1, "{fault:?}");
        assert_nothing_is_lost(&world, &user, calls_before + 1).await;
    }
}

#[tokio::test]
async fn a_key_that_can_no_longer_be_fetched_becomes_credit() {
    let world = World::with(|config| config.set("limits.payment_window", "1s")).await;
    let front = Relay::to(world.gateway.url()).await;
    let user = User::of(&front.url);
    let mut proxy = user.proxy(&[]).await;
    front.set(Fault::VanishAfterSend);
    let _waiting = proxy.client.fetch(&world.upstream.url("/a")).spawn();
    front.until_sends(1).await;
    proxy.process.kill();
    front.set(Fault::None);
    outlast(2).await;
    // The payment that proves the wallet is never settled, so it needs no room in the budget.
    user.succeed(&["proxy", "--close", "--budget", "0.0001"]).await;
    assert_nothing_is_lost(&world, &user, 0).await;
    assert_eq!(world.gateway.credit(&user.wallet.address()).await, 1_000_000);
}

#[tokio::test]
async fn a_damaged_file_is_left_alone_and_a_budget_too_small_for_a_balance_pays_by_the_call() {
    let world = shop().await;
    let user = User::of(world.gateway.url());
    let small = user.proxy(&["--budget", "0.002"]).await;
    for status in [200, 200, 402] {
        small.client.get("/t/shop/a").await.assert_status(status);
    }
    assert_eq!(world.facilitator.paid_by(&user.wallet.address()), 2 * PRICE);

    user.proxy(&[]).await.client.get("/t/shop/a").await.assert_status(200);
    let file = balance_file(&user);
    let damaged = std::fs::read_to_string(&file).unwrap().replace('}', "");
    std::fs::write(&file, &damaged).unwrap();
    let proxy = user.proxy(&[]).await;
    proxy.client.get("/t/shop/a").await.assert_status(200);
    let log = proxy.stop().await;
    assert!(log.contains(file.to_str().unwrap()) && !log.contains("tm_"), "{log}");
    assert_eq!(std::fs::read_to_string(&file).unwrap(), damaged);
}

#[tokio::test]
async fn a_balance_that_the_gateway_no_longer_knows_is_replaced_and_its_key_is_kept() {
    let world = shop().await;
    let user = User::of(world.gateway.url());
    let proxy = user.proxy(&["--deposit", "0.1"]).await;
    proxy.client.get("/t/shop/a").await.assert_status(200);
    let record: Value = std::fs::read_to_string(balance_file(&user)).unwrap().parse().unwrap();
    let key = record["key"].as_str().unwrap();
    user.succeed(&["balance", "close", "--balance-key", key]).await;
    proxy.client.get("/t/shop/a").await.assert_status(200);
    let log = proxy.stop().await;
    let aside = log.lines().find_map(|line| line.split_once("whose key is now in ")).expect("a notice").1;
    assert!(std::fs::read_to_string(aside).unwrap().contains(key));
    assert_nothing_is_lost(&world, &user, 2).await;
}
