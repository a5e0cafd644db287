//! `/metrics` under promtool, and what needs the admin token.

use super::*;

const MARKUP: &str = r#"<img/src=x/onerror=alert(1)>"\"#;

/// With one node, whose region and contact are markup.
async fn add_node(coordinator: &Daemon) -> Node {
    let mut node = Node::init(coordinator, &["--region", MARKUP]).await;
    node.edit("\"ops@example.com\"", "'<script>alert(2)</script>'");
    node.start_and_join().await;
    node
}

#[tokio::test]
async fn metrics_pass_promtool_and_count_what_happened() {
    let mesh = Mesh::with(0, |config| config.set("admin.public_totals", true)).await;
    let _node = add_node(&mesh.gateway).await;
    mesh.fetch("/a").buy().await.assert_status(200);
    mesh.fetch("/a").await.assert_status(200);
    let world = World::start().await;
    for gateway in [&mesh.gateway, &world.gateway] {
        let file = gateway.folder().join("metrics");
        std::fs::write(&file, &gateway.get("/metrics").await.assert_status(200).body).unwrap();
        // `scripts/setup` puts it among Python's programs.
        let script = r#"PATH="$PATH:.venv/bin" promtool check metrics <"$0""#;
        let checked = run(Command::new("sh").args(["-c", script]).arg(file).current_dir(repository())).await;
        assert!(checked.status.success(), "{checked:?}");
    }
    let metrics = mesh.gateway.get("/metrics").await.text();
    for line in [
        r#"tollmesh_replies_total{cache="hit"} 1"#,
        r#"tollmesh_replies_total{cache="miss"} 1"#,
        "tollmesh_request_duration_seconds_count 3",
        r#"tollmesh_received_dollars_total{network="eip155:84532"} 100.001"#,
        r#"tollmesh_serving_nodes{region="<img/src=x/onerror=alert(1)>\"\\"} 1"#,
    ] {
        assert!(metrics.lines().any(|sample| sample == line), "no {line} in {metrics}");
    }
}

#[tokio::test]
async fn actions_need_the_token_and_totals_can_be_made_to() {
    const TOKEN: &str = "the-operators-own-token";
    let mesh =
        Mesh::with(0, |config| config.set("admin.token", TOKEN).set("admin.public_totals", false)).await;
    let admin = |path: &str, body: &'static str| mesh.gateway.post(&format!("/dashboard/admin/{path}"), body);
    let right = format!("bearer  {TOKEN}");
    for call in [
        mesh.gateway.get("/metrics"),
        mesh.gateway.get("/dashboard/data"),
        admin("payouts/list", "null"),
        admin("nodes", "\"List\""),
    ] {
        call.send().await.assert_error(401, "unauthorized");
        call.header("authorization", &right[..right.len() - 1]).await.assert_error(401, "unauthorized");
        call.header("authorization", &right).await.assert_status(200);
    }
    for action in ["payments/resolve", "ledger/refund", "payouts/send", "channels/claim"] {
        admin(action, "1").await.assert_status(401);
    }
    for only_on_the_socket in ["token", "backup", "balances/list"] {
        admin(only_on_the_socket, "null").header("authorization", &right).await.assert_status(404);
    }
    mesh.gateway.post("/dashboard/try", "").await.assert_status(404);
}
