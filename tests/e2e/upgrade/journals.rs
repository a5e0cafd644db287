//! Each journal opens whole: its money, its payments, its nodes and its secrets.

use serde::Deserialize;
use serde_json::Value;

use super::coordinator::Upgraded;
use super::store::{read_manifest, without_new_fields};

on_each_store!(
    {
        facilitator_data_folder: "format-1/facilitator/data-folder",
        facilitator_backup: "format-1/facilitator/backup",
        facilitator_postgres: "format-1/facilitator/postgres",
        sandbox_data_folder: "format-1/sandbox/data-folder",
        sandbox_backup: "format-1/sandbox/backup",
        sandbox_postgres: "format-1/sandbox/postgres",
        chains_data_folder: "format-1/chains/data-folder",
        chains_backup: "format-1/chains/backup",
        chains_postgres: "format-1/chains/postgres",
        format_2_facilitator_data_folder: "format-2/facilitator/data-folder",
        format_2_facilitator_backup: "format-2/facilitator/backup",
        format_2_facilitator_postgres: "format-2/facilitator/postgres",
        format_2_sandbox_data_folder: "format-2/sandbox/data-folder",
        format_2_sandbox_backup: "format-2/sandbox/backup",
        format_2_sandbox_postgres: "format-2/sandbox/postgres",
        format_2_chains_data_folder: "format-2/chains/data-folder",
        format_2_chains_backup: "format-2/chains/backup",
        format_2_chains_postgres: "format-2/chains/postgres",
    },
    [a_journal_shows_what_its_maker_showed_also_after_a_restart]
);

#[derive(Deserialize)]
struct Manifest {
    admin_token: String,
    /// Format 1 has none.
    ledger: Option<Ledger>,
}

#[derive(Deserialize)]
struct Ledger {
    until: String,
    entries: Value,
}

async fn a_journal_shows_what_its_maker_showed_also_after_a_restart(store: &str) {
    let Manifest { admin_token, ledger } = read_manifest(store);
    let mut upgraded = Upgraded::start(store).await;
    upgraded.store.assert_answers_as_recorded().await;

    // The first start may have converted the journal, and this one reads the result.
    upgraded.store.daemon.stop().await;
    upgraded.store.daemon.start().await;
    upgraded.store.assert_answers_as_recorded().await;
    upgraded.assert_books_unchanged().await;
    assert_eq!(upgraded.command(&["admin-token"]).await.trim(), admin_token);
    if let Some(Ledger { until, entries }) = ledger {
        let export = upgraded.command(&["ledger", "export", "--format", "json", "--until", &until]).await;
        let found = export.lines().map(|line| line.parse::<Value>().unwrap()).collect();
        assert_eq!(without_new_fields(&found, &entries), entries);
    }
    upgraded.assert_nothing_was_sent();
}
