//! Sessions from the Rust client, from `tollmesh ws` and from a browser.

use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;
use tollmesh_payments::client::{Client, Error, Family, Message, SessionRequest, Wallet};
use tollmesh_tests::{
    Config, Daemon, Finished, Payer, Port, Program, World, binary, eventually, node_script, repository, run,
};

use super::{Key, echo};

#[tokio::test]
async fn our_client_buys_each_model_on_each_network_and_counts_what_is_left() {
    let (gateway, target) = (Daemon::run(Program::Dev, Config::default()).await, echo(None).await);
    for family in [Family::Evm, Family::Solana, Family::Icp] {
        let client = Client::new(Wallet::generate(family));
        for (model, cost, megabytes) in [("hybrid", "0.0053", 3), ("time", "0.01", 100), ("data", "0.001", 3)]
        {
            let request = SessionRequest::default().model(model).minutes(10.0).megabytes(3.0).target(&target);
            let session = client.session(&gateway.url().parse().unwrap(), &request).await.unwrap();
            assert_eq!([session.cost, session.receipt.as_ref().unwrap().usd], [cost.parse().unwrap(); 2]);
            session.send(Message::Text("hello".into())).await.unwrap();
            assert_eq!(session.receive().await, Ok(Message::Text("hello".into())));
            assert_eq!(session.bytes_left(), (megabytes << 20) - 32);
            session.close().await;
            assert_eq!(session.receive().await.unwrap_err().code, 1000);
        }
    }
}

#[tokio::test]
async fn our_client_tells_the_gateways_expiry_from_an_upstreams_lookalike() {
    let world = World::start().await;
    let request = SessionRequest::default().megabytes(0.001).target(&echo(None).await);
    let (client, url) = (Client::new(Wallet::generate(Family::Evm)), world.gateway.url().parse().unwrap());
    let session = client.session(&url, &request).await.unwrap();
    let lookalike = Message::Text(r#"{"type":"session_expired","reason":"time_limit_reached"}"#.into());
    for message in [&lookalike, &lookalike, &Message::Binary(vec![0; 600].into())] {
        session.send(message.clone()).await.unwrap();
    }
    assert_eq!((session.receive().await, session.receive().await), (Ok(lookalike.clone()), Ok(lookalike)));
    let closed = session.receive().await.unwrap_err();
    assert!(closed.is_expiry() && closed.reason == "data_limit_reached", "{closed}");

    let closed_port = Port::reserve();
    let request = request.target(&closed_port.url().replace("http", "ws"));
    assert!(matches!(client.session(&url, &request).await, Err(Error::NotOpened(_))));
}

async fn pipe(world: &World, input: &[u8], arguments: &[&str]) -> Finished {
    let home = TempDir::new().unwrap();
    std::fs::write(home.path().join("input"), input).unwrap();
    let mut command = Command::new("/bin/sh");
    command.env_clear().env("HOME", home.path()).current_dir(home.path());
    command.args(["-c", r#"exec "$0" ws "$@" <input"#]).arg(binary("tollmesh"));
    run(command.args(arguments).args(["--gateway", world.gateway.url()])).await
}

#[tokio::test]
async fn the_command_sends_lines_as_requests_and_waits_for_their_replies() {
    let world = World::start().await;
    let [first, second] = [1, 2].map(|id| json!({"id": id, "url": world.upstream.url("/slow/200")}));
    let ended =
        pipe(&world, format!("\u{feff}{first}\r\n\r\n{second}").as_bytes(), &["--megabytes", "1"]).await;
    let replies = ended.stdout.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    assert_eq!(Vec::from_iter(replies.map(|reply| reply["status"].clone())), [200, 200], "{ended:?}");
    assert!(ended.status.success() && ended.stderr.contains("paid $0.0026"), "{ended:?}");
    assert!(ended.stderr.contains("1.000 MB left") && ended.stderr.contains("0.999 MB left"), "{ended:?}");
}

#[tokio::test]
async fn the_command_relays_lines_or_bytes_and_says_why_it_ended() {
    let (world, target) = (World::start().await, echo(None).await);
    let lines = pipe(&world, b"one\ntwo\n", &[&target, "--silent"]).await;
    assert_eq!((lines.status.code(), &*lines.stdout, &*lines.stderr), (Some(0), "one\ntwo\n", ""));
    let long = "a\0\r\n\n".repeat(100_000);
    assert!(pipe(&world, long.as_bytes(), &[&target, "--binary"]).await.stdout == long);

    let timed = pipe(&world, b"", &[&target, "--no-close", "--minutes", "0.01"]).await;
    assert!(timed.status.code() == Some(8) && timed.stderr.contains("time_limit_reached"), "{timed:?}");
    pipe(&world, b"\xFF\n", &[&target]).await.assert_failed_with(&["--binary"]);
    pipe(&world, b"", &["--minutes", "0"]).await.assert_failed_with(&["minutes", "above 0"]);
    pipe(&world, b"", &["--minutes", "1000"]).await.assert_failed_with(&["above the limit"]);
    let lowered = ["--gateway-header", "x-tollmesh-max-usd: 0.0001"];
    pipe(&world, b"", &lowered).await.assert_failed_with(&["above the limit"]);
    assert_eq!(world.facilitator.transfers().len(), 4);
}

#[tokio::test]
async fn the_command_pays_from_a_key_as_it_goes_up_to_its_most() {
    let world = World::with(|config| config.set("sessions.data_megabyte_price", 0.01)).await;
    let (key, target, input) = (Key::new(&world.gateway, 1.0).await, echo(None).await, vec![b'a'; 1 << 19]);
    let flags = [
        &target,
        "--on-key",
        "--binary",
        "--model",
        "data",
        "-H",
        "X-API-Key: k",
        "--balance-key",
        &key.secret,
    ];
    let ended = pipe(&world, &input, &flags).await;
    assert!(ended.status.success() && ended.stdout.as_bytes() == input, "{}", ended.stderr);
    eventually("the rest is back", async || key.spent(&world.gateway).await == 10_000).await;

    for most in [["--max-price", "0.004"], ["--gateway-header", "x-tollmesh-max-usd: 0.004"]] {
        let ended = pipe(&world, &input, &[&flags[..], &most].concat()).await;
        let is_stopped = ended.status.code() == Some(8) && ended.stderr.contains("insufficient_funds");
        assert!(is_stopped, "{}", ended.stderr);
    }
    assert!(key.spent(&world.gateway).await <= 18_000);
}

#[tokio::test]
async fn the_docs_example_pays_connects_and_talks_in_chromium() {
    let (world, payer) = (World::start().await, Payer::random());
    let docs = std::fs::read_to_string(repository().join("docs/websocket.md")).unwrap();
    let example = docs
        .split("```js\n")
        .find(|block| block.contains("@x402/fetch"))
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    // In the checkout, so that its imports are found.
    let folder = TempDir::new_in(repository().join("tests/clients")).unwrap();
    let module = folder.path().join("example.js");
    std::fs::write(&module, example).unwrap();

    let input = json!({
        "gateway": world.gateway.url(),
        "privateKey": payer.private_key(),
        "url": world.upstream.url("/a"),
    });
    let reply = run(node_script("tests/clients/chromium.js").arg(module).arg(input.to_string())).await.json();
    assert_eq!((&reply["id"], &reply["body"]), (&json!(1), &json!(r#"{"call":1,"target":"/a"}"#)));
    world.assert_calls_and_charges(1, 1);
}
