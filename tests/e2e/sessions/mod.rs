//! WebSocket sessions.

mod clients;
mod cluster;
mod money;
mod nodes;
mod shares;
mod stock;

use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{WebSocketStream, accept_async, client_async};
use tokio_util::either::Either;
use tollmesh_tests::{Client, Payer, TIMEOUT};

/// Pays for a session, and returns its `connect_url`.
async fn buy(gateway: &Client, payer: &Payer, query: &str) -> String {
    let call = gateway.get(&format!("/ws?{query}"));
    let bought = call.paying(&payer.sign(&call.send().await.challenge())).await.assert_status(200).json();
    bought["connect_url"].as_str().unwrap().to_owned()
}

#[derive(Debug)]
struct Socket {
    stream: WebSocketStream<TcpStream>,
    start: Value,
}

impl Socket {
    /// Fails with the status that refused it.
    async fn connect(url: &str) -> Result<Self, u16> {
        let tcp = TcpStream::connect(url.split('/').nth(2).unwrap()).await.unwrap();
        let mut socket = match client_async(url, tcp).await {
            Ok((stream, _)) => Self { stream, start: Value::Null },
            Err(Error::Http(response)) => return Err(response.status().as_u16()),
            Err(error) => panic!("{error}"),
        };
        socket.start = socket.json().await;
        Ok(socket)
    }

    async fn next(&mut self) -> Message {
        loop {
            match timeout(TIMEOUT, self.stream.next()).await.expect("a message in time").unwrap().unwrap() {
                Message::Ping(_) => {}
                message => return message,
            }
        }
    }

    async fn json(&mut self) -> Value {
        serde_json::from_slice(&self.next().await.into_data()).unwrap()
    }

    async fn send(&mut self, message: impl Into<Message>) {
        self.stream.send(message.into()).await.unwrap();
    }

    async fn fetch(&mut self, url: &str) -> Value {
        self.send(json!({"url": url}).to_string()).await;
        self.json().await
    }

    /// Uses `bytes` of a relay to an [`echo`].
    async fn use_up(&mut self, bytes: usize) {
        self.send(vec![7; bytes / 2]).await;
        assert_eq!(self.next().await.len(), bytes / 2);
    }

    async fn close_code(&mut self) -> u16 {
        match self.next().await {
            Message::Close(Some(frame)) => frame.code.into(),
            other => panic!("{other:?} is no close frame"),
        }
    }
}

/// Starts a WebSocket server that sends every message back, and returns its URL.
async fn echo(tls: Option<TlsAcceptor>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("{}://{}", if tls.is_some() { "wss" } else { "ws" }, listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((tcp, _)) = listener.accept().await {
            tokio::spawn(echo_one(tcp, tls.clone()));
        }
    });
    url
}

async fn echo_one(tcp: TcpStream, tls: Option<TlsAcceptor>) -> Option<()> {
    let stream = match tls {
        Some(tls) => Either::Left(tls.accept(tcp).await.ok()?),
        None => Either::Right(tcp),
    };
    let mut socket = accept_async(stream).await.ok()?;
    loop {
        let message = socket.next().await?.ok()?;
        if message.is_text() || message.is_binary() {
            socket.send(message).await.ok()?;
        }
    }
}
