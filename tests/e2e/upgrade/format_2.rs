//! The records that format 2 added still do their work.

use serde::Deserialize;

use super::coordinator::Upgraded;
use super::store::read_manifest;

on_each_store!(
    {
        data_folder: "format-2/sandbox/data-folder",
        backup: "format-2/sandbox/backup",
        postgres: "format-2/sandbox/postgres",
    },
    [a_keys_limit_holds_and_stored_vouchers_are_claimed]
);

#[derive(Deserialize)]
struct Manifest {
    /// It has room for one more order today, and pays for nothing else.
    limited_key: String,
}

async fn a_keys_limit_holds_and_stored_vouchers_are_claimed(store: &str) {
    let (Manifest { limited_key }, upgraded) = (read_manifest(store), Upgraded::start(store).await);
    let gateway = upgraded.daemon();
    for (order, status) in [("1", 200), ("2", 402)] {
        gateway
            .post("/t/shop/orders", order)
            .header("x-tollmesh-key", &limited_key)
            .await
            .assert_status(status);
    }
    let elsewhere =
        gateway.fetch(&upgraded.store.upstream.url("/new")).header("x-tollmesh-key", &limited_key);
    elsewhere.await.assert_error(403, "key_not_allowed");

    let claimed = upgraded.command(&["channels", "claim"]).await;
    assert!(claimed.contains("claimed $0.001 from 1 channel"), "{claimed}");
    upgraded.command(&["audit"]).await;
}
