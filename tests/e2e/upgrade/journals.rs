//! Each journal opens whole: its money, its payments, its nodes and its secrets.

use serde::Deserialize;

use super::coordinator::Upgraded;
use super::store::read_manifest;

on_each_store!(
    {
        facilitator_data_folder: "facilitator/data-folder",
        facilitator_backup: "facilitator/backup",
        facilitator_postgres: "facilitator/postgres",
        sandbox_data_folder: "sandbox/data-folder",
        sandbox_backup: "sandbox/backup",
        sandbox_postgres: "sandbox/postgres",
        chains_data_folder: "chains/data-folder",
        chains_backup: "chains/backup",
        chains_postgres: "chains/postgres",
    },
    [a_journal_shows_what_release_1_showed_also_after_a_restart]
);

#[derive(Deserialize)]
struct Manifest {
    admin_token: String,
}

async fn a_journal_shows_what_release_1_showed_also_after_a_restart(store: &str) {
    let Manifest { admin_token } = read_manifest(store);
    let mut upgraded = Upgraded::start(store).await;
    upgraded.store.assert_answers_as_release_1_did().await;

    // The first start may have converted the journal, and this one reads the result.
    upgraded.store.daemon.stop().await;
    upgraded.store.daemon.start().await;
    upgraded.store.assert_answers_as_release_1_did().await;
    upgraded.assert_books_unchanged().await;
    assert_eq!(upgraded.command(&["admin-token"]).await.trim(), admin_token);
    upgraded.assert_nothing_was_sent();
}
