//! A stored write is not sent again, and is not charged again. In format 1 that holds whoever repeats it.

use serde::Deserialize;
use serde_json::json;
use tollmesh_tests::{Payer, Reply, Settle};

use super::coordinator::Upgraded;
use super::store::{Request, read_manifest};

on_each_store!(
    {
        facilitator_data_folder: "format-1/facilitator/data-folder",
        facilitator_backup: "format-1/facilitator/backup",
        facilitator_postgres: "format-1/facilitator/postgres",
        sandbox_data_folder: "format-1/sandbox/data-folder",
        sandbox_backup: "format-1/sandbox/backup",
        sandbox_postgres: "format-1/sandbox/postgres",
    },
    [a_stored_write_is_not_sent_again_however_its_repeat_is_paid]
);

on_each_store!(
    {
        chains_data_folder: "format-1/chains/data-folder",
        chains_backup: "format-1/chains/backup",
        chains_postgres: "format-1/chains/postgres",
    },
    [a_stored_write_is_answered_while_its_chain_is_down]
);

on_each_store!(
    {
        format_2_data_folder: "format-2/sandbox/data-folder",
        format_2_backup: "format-2/sandbox/backup",
        format_2_postgres: "format-2/sandbox/postgres",
    },
    [a_stored_write_is_given_to_its_payer]
);

#[derive(Deserialize)]
struct Manifest {
    writes: Vec<Write>,
    /// Of an open balance, which paid for some of the writes.
    balance_key: String,
}

#[derive(Deserialize)]
struct Write {
    name: String,
    request: Request,
    /// Of the EVM wallet that paid, if one did.
    private_key: Option<String>,
    reply: StoredReply,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum StoredReply {
    Answer {
        status: u16,
        body: String,
    },
    /// The coordinator was killed before an answer came.
    Error {
        status: u16,
        code: String,
    },
}

impl Write {
    #[track_caller]
    fn assert_answered_by(&self, reply: &Reply, how: &str) {
        let what = format!("the write {:?}, repeated {how}, got {reply:?}", self.name);
        match &self.reply {
            StoredReply::Answer { status, body } => {
                assert_eq!((reply.status, &reply.body[..]), (*status, body.as_bytes()), "{what}");
            }
            StoredReply::Error { status, code } => {
                assert_eq!((reply.status, &reply.json()["code"]), (*status, &json!(code)), "{what}");
            }
        }
        assert_eq!(reply.receipt(), None, "{what}");
    }
}

async fn repeat_without_payments(upgraded: &Upgraded, manifest: &Manifest) {
    assert!(!manifest.writes.is_empty());
    for write in &manifest.writes {
        let repeat = upgraded.call(&write.request);
        write.assert_answered_by(&repeat.send().await, "unpaid");
        let with_key = repeat.header("authorization", &format!("Bearer {}", manifest.balance_key));
        write.assert_answered_by(&with_key.await, "with a balance key");
    }
}

async fn a_stored_write_is_not_sent_again_however_its_repeat_is_paid(store: &str) {
    let (manifest, upgraded): (Manifest, _) = (read_manifest(store), Upgraded::start(store).await);
    for write in &manifest.writes {
        let own = write.private_key.as_deref().map(|key| (Payer::from_private_key(key), "by its own wallet"));
        for (payer, how) in own.into_iter().chain([(Payer::random(), "by another wallet")]) {
            let payment = upgraded.payment(&payer, &write.request.path).await;
            write.assert_answered_by(&upgraded.call(&write.request).paying(&payment).await, how);
        }
    }
    repeat_without_payments(&upgraded, &manifest).await;
    upgraded.assert_nothing_was_sent();
    upgraded.assert_books_unchanged().await;

    // New writes do arrive when they are paid in those ways, so the logs could have shown a repeat.
    upgraded.facilitator.on_settle(Settle::Land);
    let (gateway, upstream) = (upgraded.daemon(), &upgraded.store.upstream);
    let payment = upgraded.payment(&Payer::random(), "/proxy").await;
    gateway.submit(&upstream.url("/orders"), json!("new")).paying(&payment).await.assert_status(200);
    let bearer = format!("Bearer {}", manifest.balance_key);
    gateway.post("/t/shop/orders", "{}").header("authorization", &bearer).await.assert_status(200);
    assert_eq!((upstream.calls(), upgraded.shop.calls()), (1, 1));
    upgraded.command(&["audit"]).await;
}

async fn a_stored_write_is_answered_while_its_chain_is_down(store: &str) {
    let upgraded = Upgraded::start(store).await;
    repeat_without_payments(&upgraded, &read_manifest(store)).await;
    upgraded.assert_nothing_was_sent();
    upgraded.assert_books_unchanged().await;
}

/// Each of the manifest's requests carries its payer's key, or a new payment of its wallet.
async fn a_stored_write_is_given_to_its_payer(store: &str) {
    let (manifest, upgraded): (Manifest, _) = (read_manifest(store), Upgraded::start(store).await);
    assert!(!manifest.writes.is_empty());
    for write in &manifest.writes {
        write.assert_answered_by(&upgraded.call(&write.request).await, "by its payer");
    }
    upgraded.assert_nothing_was_sent();
    upgraded.assert_books_unchanged().await;
}
