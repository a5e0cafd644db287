//! Signals, secrets, logs and `check`.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::future::join_all;
use serde_json::Value;

use super::*;

#[tokio::test]
async fn sighup_changes_prices_limits_and_targets_together_or_not_at_all() {
    let (mut world, shop) = (World::start().await, Upstream::start().await);
    let changed = Config::with_facilitator(&world.facilitator)
        .set("payments.request_price", "0.002")
        .set("limits.reply_size", 100)
        .set("cache.memory_size", "8MiB")
        .set("targets.shop.base_url", shop.url(""))
        .set_tables("targets.shop.routes", json!([{"method": "GET", "path": "/me", "price": 0}]));
    let terms = async |world: &World, n: u32| {
        let price = world.gateway.challenge().await["accepts"][0]["amount"].take();
        json!([
            price,
            world.fetch(&format!("/bytes/{n}")).buy().await.status,
            world.gateway.get("/t/shop/me").await.status
        ])
    };

    world.gateway.configure(changed.clone().set("limits.connections", 0));
    reload(&mut world.gateway).await;
    assert!(world.gateway.log().contains("limits.connections"), "{}", world.gateway.log());
    assert_eq!(terms(&world, 101).await, json!(["1000", 200, 404]));

    world.upstream.hold();
    let begun = world.submit("/order", json!(1)).paying(&world.gateway.payment().await).spawn();
    world.upstream.until_called(2).await;
    world.gateway.configure(changed);
    reload(&mut world.gateway).await;
    world.upstream.release();
    begun.await.unwrap().unwrap().assert_status(200);
    assert_eq!(terms(&world, 102).await, json!(["2000", 502, 200]));
    assert!(world.gateway.log().contains("need a restart: cache.memory_size\n"), "{}", world.gateway.log());
}

#[tokio::test]
async fn sigterm_finishes_what_is_paid_for() {
    let mut world = World::start().await;
    let paid = world.submit("/slow/1000", json!(1)).paying(&world.gateway.payment().await).spawn();
    world.upstream.until_called(1).await;
    world.gateway.stop().await;
    assert_eq!(paid.await.unwrap().unwrap().data()["call"], 1);
}

#[tokio::test]
async fn no_request_fails_while_nodes_are_restarted_one_by_one() {
    let mut mesh = Mesh::start(2).await;
    let (bearer, is_over) = (buy_balance(&mesh.gateway, 1000).await, AtomicBool::new(false));
    let Mesh { nodes, gateway, upstream, .. } = &mut mesh;
    let callers = (0..8).map(async |caller| {
        let mut sent = 0;
        while !is_over.load(Relaxed) {
            let url = upstream.url(&format!("/slow/20?{caller}-{sent}"));
            let call = if caller % 2 == 0 { gateway.submit(&url, json!(1)) } else { gateway.fetch(&url) };
            call.header("authorization", &bearer).await.assert_status(200);
            sent += 1;
        }
        sent
    });
    let restarting = async {
        for turn in 0..6 {
            upstream.until_called(upstream.calls() + 30).await;
            let node = &mut nodes[turn % 2];
            node.daemon.stop().await;
            node.daemon.start().await;
            node.until_linked(gateway, true).await;
        }
        is_over.store(true, Relaxed);
    };
    let (sent, ()) = tokio::join!(join_all(callers), restarting);
    assert_eq!(upstream.calls(), sent.iter().sum::<usize>());
    for node in &mesh.nodes {
        assert!(mesh.earned(node).await > 0);
    }
}

#[tokio::test]
async fn secrets_come_from_the_environment_and_json_logs_name_requests_without_them() {
    const SECRET: &str = "sk-from-the-environment";
    let upstream = Upstream::start().await;
    let config = Config::sandbox()
        .set("access_log", true)
        .set("targets.shop.base_url", upstream.url(""))
        .set("targets.shop.credential", "${SHOP_KEY}$${SHOP_KEY}")
        .set_tables("targets.shop.routes", json!([{"method": "GET", "path": "/me", "price": 0}]));
    let mut daemon = Daemon::new(Program::Node, config);
    daemon.refusal().await.assert_failed_with(&["tollmesh.toml", "SHOP_KEY is not set"]);

    let mut command = daemon.command();
    command.arg("--json").env("SHOP_KEY", format!("{SECRET}\n")).env("TOLLMESH_LOG_FORMAT", "JSON");
    let mut process = Process::spawn(&mut command);
    process.first_line().await.expect("it starts");
    daemon.get("/t/shop/me?password=hidden").header("x-request-id", "mine-1").await.assert_status(200);
    assert_eq!(upstream.last().header("authorization").unwrap(), format!("Bearer {SECRET}${{SHOP_KEY}}"));
    let payment = daemon.payment().await;
    let reply =
        daemon.fetch(&upstream.url("/a")).paying(&payment).verbose().header("x-request-id", "\"{ ").await;

    process.signal("TERM");
    let log = process.finish().await.stderr;
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let path_of = |id: &str| lines.iter().find(|line| line["span"]["id"] == id).map(|line| &line["path"]);
    assert_eq!(path_of("mine-1"), Some(&json!("/t/shop/me")), "{log}");
    assert_eq!(path_of(reply.header("x-request-id").unwrap()), Some(&json!("/proxy")), "{log}");
    assert!(![SECRET, "hidden", payment.signature()].iter().any(|secret| log.contains(secret)), "{log}");
}

#[tokio::test]
async fn check_names_a_wrong_config_or_a_network_that_cannot_be_paid_on_and_makes_nothing() {
    let facilitator = Facilitator::start().await;
    let (good, closed) = (Config::with_facilitator(&facilitator), Port::reserve());
    for (program, name) in [(Program::Node, "tollmesh-node"), (Program::Coordinator, "tollmesh-coordinator")]
    {
        let daemon = Daemon::new(program, &good);
        let check = async || run(&mut command(name, &daemon, &["check"])).await;
        let passed = check().await;
        assert!(passed.status.success() && passed.stdout.contains(&format!("{NETWORK}: ok")), "{passed:?}");

        daemon.configure(good.clone().set("payments.facilitator_url", closed.url()));
        check().await.assert_failed_with(&["1 of the networks"]);
        daemon.configure(good.clone().set("admin.token", "short"));
        check().await.assert_failed_with(&["admin.token"]);
        assert!(!daemon.data_dir().exists());
    }
}

#[tokio::test]
async fn each_program_completes_its_commands_in_bash() {
    for program in ["tollmesh", "tollmesh-node", "tollmesh-coordinator", "tollmesh-debate"] {
        let script = r#"eval "$("$0" completions bash)"; COMP_WORDS=("$1" compl); COMP_CWORD=1
            $(complete -p "$1" | grep -o -- '-F [^ ]*' | cut -c4-) "$1" compl "$1"; echo "${COMPREPLY[@]}""#;
        let completed =
            run(Command::new("bash").args(["-c", script]).arg(binary(program)).arg(program)).await;
        assert_eq!(completed.stdout.trim(), "completions", "{completed:?}");
    }
}
