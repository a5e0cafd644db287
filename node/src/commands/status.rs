//! `tollmesh-node status` and `leave`.

use anyhow::Context;
use serde_json::{Value, json};
use tollmesh_program::{confirm, plain, print_table};

use super::NodeArgs;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    which: NodeArgs,
    /// Print the coordinator's answer as JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct LeaveArgs {
    #[command(flatten)]
    which: NodeArgs,
    /// Leave without asking
    #[arg(long, short)]
    yes: bool,
}

fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => plain(text),
        Value::Bool(is_so) => if *is_so { "yes" } else { "no" }.into(),
        other => other.to_string(),
    }
}

pub async fn show(args: Args) -> anyhow::Result<()> {
    let (_, membership, remote) = args.which.load()?;
    let id = membership.key.public().node_id();
    let status = remote.get_json(&format!("/node/status/{id}")).await?;
    if status.is_none() {
        remote.check_key(&membership.coordinator_key).await?;
    }
    let history = remote.get_json(&format!("/node/earnings/{id}")).await?;
    let left = history.as_ref().map(|_| json!({"node_id": id.to_string(), "status": "left"}));
    let mut status = status
        .or(left)
        .with_context(|| format!("node {id} is not registered; `tollmesh-node join` does that"))?;
    for part in ["days", "payouts"] {
        status[part] = history.as_ref().map_or(json!([]), |history| history[part].clone());
    }
    if args.json {
        println!("{status}");
        return Ok(());
    }
    let lines = [
        ("domain", "/domain"),
        ("status", "/status"),
        ("linked", "/linked"),
        ("trusted", "/trusted"),
        ("share, %", "/earnings_percent"),
        ("region", "/region"),
        ("score", "/capabilities/benchmark_score"),
        ("last seen", "/heartbeat/last_seen"),
        ("jobs a second", "/heartbeat/rps"),
        ("p95 ms", "/heartbeat/p95_ms"),
    ];
    for (label, pointer) in lines {
        println!("{label:15}{}", text(status.pointer(pointer).unwrap_or(&Value::Null)));
    }
    print_part(["network", "earned_usd", "paid_usd"], &status["earnings"])?;
    print_part(["day", "network", "earned_usd"], &status["days"])?;
    print_part(["time", "network", "paid_usd", "transaction"], &status["payouts"])?;
    if status["earnings"].get(0).or(status["days"].get(0)).is_none() {
        println!("\nNo earnings yet.");
    }
    Ok(())
}

fn print_part<const N: usize>(head: [&str; N], rows: &Value) -> std::io::Result<()> {
    let rows: Vec<_> =
        rows.as_array().into_iter().flatten().map(|row| head.map(|name| text(&row[name]))).collect();
    if rows.is_empty() {
        return Ok(());
    }
    println!();
    print_table(head, &rows)
}

pub async fn leave(args: LeaveArgs) -> anyhow::Result<()> {
    let (_, membership, remote) = args.which.load()?;
    let id = membership.key.public().node_id();
    if !args.yes {
        confirm(&format!("Joining again costs the full price. Should node {id} leave?")).await?;
    }
    remote
        .signed(&membership, "leave", &json!({}))
        .await?
        .with_context(|| format!("node {id} is not registered"))?;
    println!("Node {id} has left. What it has earned goes out with the coordinator's next payouts.");
    Ok(())
}
