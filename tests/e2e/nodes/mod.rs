//! A coordinator with nodes: joining, names, routing, failures and earnings.

mod cluster;
mod commands;
mod dishonest;
mod dns;
mod fair_work;
mod impostor;
mod joining;
mod liveness;
mod nonsense;
pub mod on_chains;
mod policy;
mod routing;
mod sealed;
mod shares;
mod terms;

use std::net::SocketAddr;
use std::process::Command;

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_util::task::AbortOnDropHandle;
use tollmesh_tests::{Daemon, Reply, run};

/// The answer of the real `dig`. `question` is its other arguments.
async fn dig(server: SocketAddr, question: &str) -> String {
    let mut dig = Command::new("dig");
    dig.args(["-r", &format!("@{}", server.ip()), "-p", &server.port().to_string(), "+time=20"]);
    run(dig.args(question.split_whitespace())).await.stdout.trim().to_owned()
}

#[track_caller]
fn served_by(reply: &Reply) -> String {
    reply.assert_status(200).json()["meta"]["served_by"].as_str().expect("a verbose reply").to_owned()
}

/// `GET /nodes`
async fn listed(coordinator: &Daemon) -> Value {
    coordinator.get("/nodes").await.assert_status(200).json()
}

async fn assert_size_and_price(coordinator: &Daemon, total: u64, price: u64) {
    let list = listed(coordinator).await;
    assert_eq!((&list["total"], &list["current_join_price"]), (&total.into(), &price.into()), "{list}");
}

/// Answers every request with `answer`, byte for byte, and then closes. It listens until it is dropped.
async fn raw_site(address: SocketAddr, tls: Option<TlsAcceptor>, answer: String) -> AbortOnDropHandle<()> {
    async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin, answer: &str) -> std::io::Result<()> {
        let (mut stream, mut head) = (BufReader::new(stream), String::new());
        while !head.ends_with("\r\n\r\n") && stream.read_line(&mut head).await? > 0 {}
        stream.write_all(answer.as_bytes()).await?;
        stream.shutdown().await
    }
    let listener = TcpListener::bind(address).await.unwrap();
    AbortOnDropHandle::new(tokio::spawn(async move {
        while let Ok((tcp, _)) = listener.accept().await {
            let (tls, answer) = (tls.clone(), answer.clone());
            tokio::spawn(async move {
                match tls {
                    Some(tls) => serve(tls.accept(tcp).await?, &answer).await,
                    None => serve(tcp, &answer).await,
                }
            });
        }
    }))
}
