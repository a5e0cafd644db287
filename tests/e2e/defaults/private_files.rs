//! Every file and folder that our programs create is private to its user.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;
use tollmesh_tests::*;

/// A program in `home`, started with a umask that hides nothing. `words` are split at spaces.
fn unmasked(home: &Path, program: &str, words: &str) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"umask 0; exec "$0" "$@""#]).arg(binary(program)).args(words.split(' '));
    shell.current_dir(home).env("XDG_CONFIG_HOME", home.join("config"));
    shell
}

/// All that is below `folder`.
fn tree(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries
        .flat_map(|path| [if path.is_dir() { tree(&path) } else { Vec::new() }, vec![path]].concat())
        .collect()
}

fn is_private(path: &Path) -> bool {
    path.metadata().unwrap().permissions().mode() & 0o077 == 0
}

fn open_up(path: &Path) {
    fs::set_permissions(path, Permissions::from_mode(if path.is_dir() { 0o755 } else { 0o644 })).unwrap();
}

#[track_caller]
fn assert_all_private(folder: &Path) {
    let open: Vec<_> = tree(folder).into_iter().filter(|path| !is_private(path)).collect();
    assert!(open.is_empty(), "{open:?}");
}

#[tokio::test]
async fn stores_backups_keys_configs_and_output_are_private_whatever_the_umask() {
    let (folder, port, upstream) = (TempDir::new().unwrap(), Port::reserve(), Upstream::start().await);
    let (home, url) = (folder.path(), port.url());
    let words = format!("dev --json --nodes 1 --data-dir state/dev --listen {}", port.address());
    let mut dev = Process::spawn(&mut unmasked(home, "tollmesh", &words));
    dev.first_line().await.expect("it starts");
    let rewards =
        format!("--evm-address {PAY_TO} --solana-address Vote111111111111111111111111111111111111111");
    for (program, words) in [
        ("tollmesh", "wallet new".into()),
        ("tollmesh", format!("fetch --gateway {url} -o reply.json {}", upstream.url("/a"))),
        ("tollmesh-coordinator", "backup books.bak --data-dir state/dev".into()),
        ("tollmesh-debate", "backup debates.bak --data-dir state/dev/debate".into()),
        (
            "tollmesh-node",
            format!("init --config node/node.toml --coordinator {url} --contact a@example.com {rewards}"),
        ),
    ] {
        let ended = run(&mut unmasked(home, program, &words)).await;
        assert!(ended.status.success(), "{ended:?}");
    }
    let mut agent = node_script("tests/clients/mcp.js");
    let server = unmasked(home, "tollmesh", &format!("mcp --gateway {url}"));
    let steps = serde_json::json!([["fetch", {"url": upstream.url("/b")}]]);
    agent.arg(steps.to_string()).arg(server.get_program()).args(server.get_args());
    run(agent.env("XDG_CONFIG_HOME", home.join("config"))).await.json();
    dev.signal("TERM");
    assert!(dev.finish().await.status.success());

    let made = tree(home);
    for name in
        ["journal", "watermark", "cache", "debate.redb", "node.key", "evm.key", "spending", "reply.json"]
    {
        assert!(made.iter().any(|path| path.ends_with(name)), "no {name} in {made:?}");
    }
    assert_all_private(home);
}

#[tokio::test]
async fn a_data_folder_that_was_open_to_others_becomes_private() {
    for (program, config) in [(Program::Coordinator, Config::sandbox()), (Program::Debate, Config::default())]
    {
        let mut daemon = Daemon::run(program, config).await;
        daemon.stop().await;
        tree(daemon.folder()).iter().for_each(|path| open_up(path));
        daemon.start().await;
        daemon.stop().await;
        assert!(is_private(&daemon.data_dir()) && !is_private(&daemon.config_file()));
        assert_all_private(&daemon.data_dir());
    }
}

#[tokio::test]
async fn in_a_folder_that_has_other_uses_only_our_own_files_are_changed() {
    let mut daemon = Daemon::run(Program::Node, Config::sandbox()).await;
    // A stop saves this reply, and so makes the cache's folder.
    let upstream = Upstream::start().await;
    daemon.fetch(&upstream.url("/a")).buy().await.assert_status(200);
    daemon.stop().await;
    let (data, notes) = (daemon.data_dir(), daemon.data_dir().join("notes.txt"));
    fs::write(&notes, "for everybody").unwrap();
    symlink(&notes, data.join("journal.link")).unwrap();
    tree(daemon.folder()).iter().for_each(|path| open_up(path));
    daemon.start().await;
    assert!(!is_private(&data) && !is_private(&notes));
    assert!(is_private(&daemon.journal_folder()) && is_private(&data.join("cache")));
}
