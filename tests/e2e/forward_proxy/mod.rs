//! The gateway as a standard forward proxy.

pub mod clients;
mod nodes;
mod requests;
mod tunnels;

use std::net::SocketAddr;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;
use tollmesh_tests::*;

const MEGABYTE: u64 = 1 << 20;
/// In millionths of a dollar, like `PRICE`.
const MEGABYTE_PRICE: u64 = 120;

/// It reaches only loopback, so a browser's own background calls go nowhere.
pub fn forwarding(config: Config) -> Config {
    config
        .set("proxy.forward", true)
        .set("proxy.connect_ports", "any")
        .set("upstream.allowed_hosts", ["127.0.0.1"])
}

/// A gateway, and a key that pays there.
#[derive(Clone)]
struct Proxy {
    address: SocketAddr,
    client: Client,
    key: String,
}

impl Proxy {
    /// With a balance of one dollar.
    async fn of(gateway: &Daemon) -> Self {
        let key = gateway.bearer("1").await["Bearer ".len()..].to_owned();
        Self { address: gateway.port().address(), client: Client::clone(gateway), key }
    }

    /// With a new key of this balance. Also returns its id.
    async fn limited(&self, mut terms: Value) -> (Self, u64) {
        terms["name"] = "program".into();
        let call = self.client.post("/balance/keys", terms.to_string()).header("x-tollmesh-key", &self.key);
        let made = call.await.assert_status(200).json();
        (Self { key: made["key"].as_str().unwrap().to_owned(), ..self.clone() }, made["id"].as_u64().unwrap())
    }

    async fn read(&self, path: &str) -> Value {
        self.client.get(path).header("x-tollmesh-key", &self.key).persist().await.assert_status(200).json()
    }

    /// Of its dollar, in millionths. That includes what is held.
    async fn spent(&self) -> u64 {
        1_000_000 - (self.read("/balance").await["balance_usd"].as_f64().unwrap() * 1e6).round() as u64
    }

    async fn until_spent(&self, expected: u64) {
        eventually(&format!("{expected} is spent"), async || self.spent().await == expected).await;
    }

    /// Sends a request's head, whose first line is `start` and whose other `headers` end in CRLF, and then `body`.
    /// Returns the answer's head, and the connection.
    async fn send(&self, start: &str, headers: &str, body: &str) -> (String, TcpStream) {
        let mut socket = TcpStream::connect(self.address).await.unwrap();
        let password = BASE64_STANDARD.encode(format!("user:{}", self.key));
        let head = format!(
            "{start} HTTP/1.1\r\nHost: a.example\r\nProxy-Authorization: Basic {password}\r\n{headers}\r\n"
        );
        socket.write_all((head + body).as_bytes()).await.unwrap();
        let mut answer = String::new();
        while !answer.ends_with("\r\n\r\n") {
            answer.push(socket.read_u8().await.expect("an answer").into());
        }
        (answer, socket)
    }

    /// The status of the answer, and all of its text.
    async fn call(&self, start: &str, headers: &str, body: &str) -> (u16, String) {
        let (head, mut socket) = self.send(start, &format!("Connection: close\r\n{headers}"), body).await;
        (head[9..12].parse().unwrap(), head + &String::from_utf8_lossy(&rest_of(&mut socket).await))
    }

    async fn tunnel(&self, to: SocketAddr) -> TcpStream {
        let (head, socket) = self.send(&format!("CONNECT {to}"), "", "").await;
        assert!(head.starts_with("HTTP/1.1 200"), "{head}");
        socket
    }

    async fn assert_refused(&self, start: &str, status: u16, words: &str) {
        let (given, text) = self.call(start, "", "").await;
        assert!(given == status && text.contains(words), "{start}: {text}");
    }
}

/// All that comes until the connection is closed or reset.
async fn rest_of(socket: &mut TcpStream) -> Vec<u8> {
    let mut rest = Vec::new();
    let _ = tokio::time::timeout(TIMEOUT, socket.read_to_end(&mut rest)).await.expect("it closes");
    rest
}

/// A TCP server that sends back what it gets, and closes when its caller has finished.
async fn echo_server() -> (SocketAddr, AbortOnDropHandle<()>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let serving = tokio::spawn(async move {
        while let Ok((mut socket, _)) = listener.accept().await {
            tokio::spawn(async move {
                let (mut from, mut to) = socket.split();
                tokio::io::copy(&mut from, &mut to).await
            });
        }
    });
    (address, AbortOnDropHandle::new(serving))
}

/// Sends this many random bytes, and checks their echo.
async fn echo(socket: &mut TcpStream, size: u64) {
    let sent: Vec<u8> = [(); 251].map(|()| rand::random()).into_iter().cycle().take(size as usize).collect();
    let ((mut from, mut to), mut received) = (socket.split(), vec![0; sent.len()]);
    tokio::try_join!(to.write_all(&sent), from.read_exact(&mut received)).unwrap();
    assert!(sent == received);
}

fn address_of(upstream: &Upstream) -> SocketAddr {
    upstream.url("").rsplit('/').next().unwrap().parse().unwrap()
}
