//! Input just past each limit in `docs/limits.md` is refused, under a cap on memory and on CPU time.
//!
//! The test reads that page, so a new row fails it until the row has a case. CPU time does not grow with the machine's
//! load, as time on the clock would.

use std::process::Command;

use async_compression::tokio::bufread::GzipEncoder;
use futures_util::StreamExt;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::Message;

use super::*;

/// For one case, in a debug build. The kernel ends a program that passes it.
const CPU_SECONDS_MAX: u64 = 5;
/// What one case may add to the peak resident memory, beyond the input that is within the limit.
const MEMORY_MIB_MAX: u64 = 32;

/// The first cell of each row of the table under `heading`, or for a row with no key its second.
fn rows_under(heading: &str) -> Vec<String> {
    let page = std::fs::read_to_string(repository().join("docs/limits.md")).unwrap();
    let section = page.split("\n## ").find(|section| section.starts_with(heading)).expect(heading);
    let name = |row: &str| {
        let cell = row.split('|').map(str::trim).find(|cell| !cell.is_empty()).unwrap();
        cell.trim_matches('`').to_owned()
    };
    section.lines().filter(|line| line.starts_with('|')).skip(2).map(name).collect()
}

fn cpu_seconds(process: &Process) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", process.id())).unwrap();
    let ticks = stat.rsplit(')').next().unwrap().split_whitespace().skip(11).take(2);
    ticks.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / 100.0
}

/// `allowed_mib` is how much of the input is within the limit, and so may be held.
async fn under_caps(name: &str, process: &Process, allowed_mib: u64, case: impl Future<Output = ()>) {
    let (cpu, memory) = (cpu_seconds(process), process.peak_memory());
    let cap = format!("--cpu={}:", cpu.ceil() as u64 + CPU_SECONDS_MAX);
    assert!(
        run(Command::new("prlimit").arg(format!("--pid={}", process.id())).arg(cap)).await.status.success()
    );
    tokio::time::timeout(TIMEOUT, case).await.expect(name);
    let grown = (process.peak_memory() - memory) >> 20;
    println!("{name}: {:.2} s of CPU, {grown} MiB", cpu_seconds(process) - cpu);
    assert!(grown <= allowed_mib + MEMORY_MIB_MAX, "{name}: memory grew by {grown} MiB");
}

async fn status_of(mut connection: TcpStream) -> String {
    let mut line = [0; 12];
    connection.read_exact(&mut line).await.unwrap();
    String::from_utf8_lossy(&line[9..]).into()
}

fn chunked(path: &str, size: usize) -> String {
    let body = " ".repeat(size);
    format!(
        "POST {path} HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n{size:x}\r\n{body}\r\n0\r\n\r\n"
    )
}

fn nested(depth: usize) -> String {
    "[".repeat(depth) + &"]".repeat(depth)
}

async fn gzip(size: usize) -> Vec<u8> {
    let mut packed = Vec::new();
    GzipEncoder::new(&vec![b'x'; size][..]).read_to_end(&mut packed).await.unwrap();
    packed
}

async fn refuses(world: &World, row: &str) {
    let World { gateway, upstream, .. } = world;
    let status = async |request: &str| status_of(gateway.port().send_from(2, request.as_bytes()).await).await;
    match row {
        "limits.request_size" => {
            gateway.post("/proxy", " ".repeat(10 * MIB + 1)).await.assert_error(413, "request_too_large");
            assert_eq!(status(&chunked("/proxy", 10 * MIB + 1)).await, "413");
        }
        "limits.json_depth" => {
            let request = format!(r#"{{"target_url":"{}","body":{}}}"#, upstream.url("/a"), nested(129));
            gateway.post("/proxy", request).await.assert_error(400, "invalid_request");
        }
        "limits.reply_size" => {
            let packed = [gzip(MIB).await.repeat(50), gzip(1).await].concat();
            upstream.answer("/packed", 200, &[("content-encoding", "gzip")], packed);
            for target in [&format!("/bytes/{}", 50 * MIB + 1), "/packed"] {
                world.fetch(target).buy().await.assert_error(502, "reply_too_large");
            }
        }
        "limits.upstream_timeout" => {
            world.fetch("/endless").buy().await.assert_status(504);
        }
        "limits.requests_per_second" => {
            let is_limited = |reply: &Reply| reply.status == 429 && reply.header("retry-after").is_some();
            let burst = async || join_all((0..3).map(|_| gateway.get("/config").into_future())).await;
            eventually("a call past the burst is refused", async || burst().await.iter().any(is_limited))
                .await;
        }
        "limits.header_timeout" => {
            let mut silent = gateway.port().send_from(2, b"POST /proxy HTTP/1.1\r\nhost:").await;
            assert_eq!(silent.read(&mut [0]).await.unwrap_or(0), 0);
            assert_eq!(status("POST /proxy HTTP/1.1\r\nhost: a\r\ncontent-length: 2\r\n\r\n{").await, "408");
        }
        "64 KiB" => {
            let head = |padding: &str| format!("GET /config HTTP/1.1\r\nhost: a\r\nx-a: {padding}\r\n\r\n");
            assert_eq!(status(&head(&"a".repeat(64 * 1024 + 1 - head("").len()))).await, "431");
        }
        "1,000" => {
            // The upstream adds its length and its date.
            upstream.answer("/most", 200, &[("x-a", "a"); 998], "a");
            upstream.answer("/more", 200, &[("x-a", "a"); 999], "a");
            world.fetch("/most").buy().await.assert_status(200);
            world.fetch("/more").buy().await.assert_status(502);
        }
        "100, and 1,000 new a day" => {
            let terms = json!({"name": "key", "limit_usd": 1}).to_string();
            let create =
                gateway.post("/balance/keys", terms).header("authorization", &gateway.bearer("1").await);
            assert!(join_all((0..100).map(|_| create.send())).await.iter().all(|reply| reply.status == 200));
            create.await.assert_error(409, "too_many_keys");
        }
        other => panic!("docs/limits.md has the limit {other:?}, which has no case here"),
    }
}

#[tokio::test]
async fn input_just_past_each_limit_on_one_request_is_refused_under_caps() {
    let mut rows = rows_under("Limits on one request or caller");
    // No input reaches these sooner, and they have no key with which to lower them.
    rows.retain(|row| row != "10 minutes; 24 hours");
    assert!(rows.len() >= 9, "{rows:?}");
    for row in &rows {
        // Limits on time are lowered, and all others are the defaults.
        let world = World::with(|config| match &row[..] {
            "limits.upstream_timeout" | "limits.header_timeout" => config.set(row, "1s"),
            "limits.requests_per_second" => config.set(row, 1),
            _ => patient(config),
        })
        .await;
        let allowed_mib = match &row[..] {
            "limits.request_size" => 10,
            "limits.reply_size" => 50,
            _ => 0,
        };
        under_caps(row, world.gateway.process(), allowed_mib, refuses(&world, row)).await;
    }
}

#[tokio::test]
async fn a_message_just_past_its_size_is_refused_from_its_header_under_caps() {
    let world = World::start().await;
    let bought = world.gateway.get("/ws?model=data&megabytes=100").buy().await.json();
    let (url, socket) =
        (bought["connect_url"].as_str().unwrap(), world.gateway.port().send_from(2, b"").await);
    let (mut session, _) = tokio_tungstenite::client_async(url, socket).await.unwrap();
    let case = async {
        let header = [&[0x81, 0xff][..], &(32 * MIB + 1).to_be_bytes(), &[0; 4]].concat();
        session.get_mut().write_all(&header).await.unwrap();
        loop {
            if let Message::Close(frame) = session.next().await.unwrap().unwrap() {
                break assert_eq!(u16::from(frame.unwrap().code), 1009);
            }
        }
    };
    under_caps("sessions.message_size", world.gateway.process(), 0, case).await;
}

#[tokio::test]
async fn a_body_just_past_each_of_the_debate_servers_limits_is_refused_under_caps() {
    let server = Daemon::run(Program::Debate, Config::default().set("accounts.allow_anonymous", true)).await;
    let values = json!({"a": vec![Value::Null; 20_000]}).to_string();
    let case = async {
        for (body, status, words) in [
            (" ".repeat(2 * MIB + 1), 413, "2097152"),
            (values, 400, "20000 JSON values"),
            (nested(65), 400, "more than 64 deep"),
        ] {
            let text = server.post("/debate", body).await.assert_status(status).text();
            assert!(text.contains(words), "{text}");
        }
        let upload = server.port().send_from(2, chunked("/debate", 2 * MIB + 1).as_bytes()).await;
        assert_eq!(status_of(upload).await, "413");
    };
    under_caps("a debate's body", server.process(), 2, case).await;
}

/// Their edges are many callers' work and not one input, so each has a test of its own beside this one.
#[tokio::test]
async fn each_shared_limit_is_in_the_docs_and_in_the_metrics() {
    let dns = Port::reserve();
    let config = Config::sandbox().set("proxy.forward", true).set("dns.listen", dns.address());
    let page = Daemon::run(Program::Coordinator, config).await.get("/metrics").await.text();
    let key_in =
        |line: &str| Some(line.strip_prefix("tollmesh_limit_size{limit=\"")?.split('"').next()?.to_owned());
    let (mut measured, mut documented) =
        (Vec::from_iter(page.lines().filter_map(key_in)), rows_under("Shared limits"));
    measured.sort();
    documented.sort();
    assert_eq!(measured, documented);
}
