//! `tollmesh wallet`.

use std::os::unix::fs::PermissionsExt as _;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;
use tollmesh_tests::{Finished, Payer, binary, run};

/// `tollmesh`, for a user whose home and working directory are `home`.
pub fn tollmesh(home: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(binary("tollmesh"));
    command.env_clear().env("HOME", home).current_dir(home).args(arguments);
    command
}

async fn wallet(home: &TempDir, arguments: &[&str]) -> Finished {
    run(tollmesh(home.path(), &["wallet"]).args(arguments)).await
}

#[tokio::test]
async fn a_new_key_is_private_and_is_never_replaced() {
    let home = TempDir::new().unwrap();
    for chain in ["evm", "solana", "icp"] {
        wallet(&home, &["address", "--chain", chain]).await.assert_failed_with(&["wallet new"]);
        let address = wallet(&home, &["new", "--chain", chain]).await.stdout;
        assert_eq!(tollmesh_payments::network::canonical_address(&address).as_deref(), Some(address.trim()));
        let file = home.path().join(format!(".config/tollmesh/{chain}.key"));
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        wallet(&home, &["new", "--chain", chain]).await.assert_failed_with(&["exists"]);
        assert_eq!(wallet(&home, &["address", "--chain", chain]).await.stdout, address);
        assert_eq!(wallet(&home, &["address", "--key-file", file.to_str().unwrap()]).await.stdout, address);
    }
}

#[tokio::test]
async fn an_imported_key_keeps_its_address_and_is_never_printed() {
    let (home, payer) = (TempDir::new().unwrap(), Payer::random());
    let key = payer.private_key();
    std::fs::write(home.path().join("old.txt"), format!("\u{feff}{}\r\n", &key[2..])).unwrap();
    let mistakes = [
        (wallet(&home, &["import", "old.txt", "--chain", "solana"]).await, "a key for evm"),
        (wallet(&home, &["import", &key]).await, "no such file"),
    ];
    for (ended, words) in mistakes {
        ended.assert_failed_with(&[words]);
        assert!(!ended.stderr.contains(&key[2..]));
    }
    assert_eq!(wallet(&home, &["import", "old.txt"]).await.stdout.trim(), payer.address());
    assert_eq!(wallet(&home, &["address"]).await.stdout.trim(), payer.address());
}
