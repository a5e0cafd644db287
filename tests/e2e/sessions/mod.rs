//! WebSocket sessions.

mod clients;
mod cluster;
mod endings;
mod keys;
mod libraries;
mod money;
mod nodes;
mod shares;
mod stock;
mod targets;

use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{WebSocketStream, accept_async, client_async};
use tokio_util::either::Either;
use tollmesh_tests::{Client, Daemon, Payer, TIMEOUT, admin_command, run};

/// Pays for a session, and returns its `connect_url`.
async fn buy(gateway: &Client, payer: &Payer, query: &str) -> String {
    let call = gateway.get(&format!("/ws?{query}"));
    let bought = call.paying(&payer.sign(&call.send().await.challenge())).await.assert_status(200).json();
    bought["connect_url"].as_str().unwrap().to_owned()
}

/// A key with a limit, of a new balance of $1.
struct Key {
    secret: String,
    id: u64,
    owner: String,
}

impl Key {
    async fn new(gateway: &Client, limit_usd: f64) -> Self {
        let (owner, terms) = (gateway.bearer("1").await, json!({"name": "page", "limit_usd": limit_usd}));
        let made = gateway.post("/balance/keys", terms.to_string()).header("authorization", &owner).await;
        let made = made.assert_status(200).json();
        Self { secret: made["key"].as_str().unwrap().into(), id: made["id"].as_u64().unwrap(), owner }
    }

    fn url(&self, gateway: &Client, query: &str) -> String {
        format!("{}/ws-connect?key={}&{query}", gateway.url().replace("http", "ws"), self.secret)
    }

    /// What its balance has been charged or holds, in millionths of a dollar.
    async fn spent(&self, gateway: &Client) -> u64 {
        let balance = gateway.get("/balance").header("authorization", &self.owner).persist().await.json();
        ((1.0 - balance["balance_usd"].as_f64().unwrap()) * 1e6).round() as u64
    }
}

async fn assert_audited(gateway: &Daemon) {
    let audit = run(&mut admin_command(gateway, &["audit"])).await;
    assert!(audit.status.success(), "{audit:?}");
}

#[derive(Debug)]
struct Socket {
    stream: WebSocketStream<TcpStream>,
    start: Value,
}

impl Socket {
    /// Fails with the status that refused it.
    async fn connect(url: &str) -> Result<Self, u16> {
        let mut socket = Self::transparent(url, &[]).await?;
        socket.start = socket.json().await;
        Ok(socket)
    }

    /// The same, for a session with no greeting.
    async fn transparent(url: &str, headers: &[(&'static str, &str)]) -> Result<Self, u16> {
        let tcp = TcpStream::connect(url.split('/').nth(2).unwrap()).await.unwrap();
        let mut request = url.into_client_request().unwrap();
        for (name, value) in headers {
            request.headers_mut().append(*name, value.parse().unwrap());
        }
        match client_async(request, tcp).await {
            Ok((stream, _)) => Ok(Self { stream, start: Value::Null }),
            Err(Error::Http(response)) => Err(response.status().as_u16()),
            Err(error) => panic!("{error}"),
        }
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
        self.closed().await.0
    }

    /// With the reason.
    async fn closed(&mut self) -> (u16, String) {
        match self.next().await {
            Message::Close(Some(frame)) => (frame.code.into(), frame.reason.to_string()),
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
