//! Loopback ports that stay ours while nothing listens on them, as between a crash and a restart.

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};

use crate::{TIMEOUT, eventually_within};

/// Under the range from which Linux gives ports to outgoing connections and to `bind(0)`.
const PORTS: std::ops::Range<u16> = 20_000..24_000;

/// A free port. A file lock keeps other tests, in any process, off it until it is dropped.
pub struct Port {
    number: u16,
    _lock: File,
}

impl Port {
    pub fn reserve() -> Self {
        let found = PORTS.into_iter().find_map(|_| Self::try_reserve(rand::random_range(PORTS)));
        found.unwrap_or_else(|| panic!("no free port in {PORTS:?}"))
    }

    /// One given port, as soon as the other tests that need it have had their turns.
    pub async fn wait_for(number: u16) -> Self {
        let mut port = None;
        eventually_within(10 * TIMEOUT, &format!("port {number} is free"), async || {
            port = Self::try_reserve(number);
            port.is_some()
        })
        .await;
        port.expect("it was free")
    }

    fn try_reserve(number: u16) -> Option<Self> {
        let locks = std::env::temp_dir().join("tollmesh-test-ports");
        std::fs::create_dir_all(&locks).expect("a folder for port locks");
        let lock = File::create(locks.join(number.to_string())).expect("a port's lock file");
        let is_free = lock.try_lock().is_ok() && TcpListener::bind((Ipv4Addr::LOCALHOST, number)).is_ok();
        is_free.then_some(Self { number, _lock: lock })
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.number).into()
    }

    /// A connection to it from 127.0.0.`host`, which has been sent as much of `bytes` as it would take.
    pub async fn send_from(&self, host: u8, bytes: &[u8]) -> TcpStream {
        let socket = TcpSocket::new_v4().expect("a socket");
        socket.bind(([127, 0, 0, host], 0).into()).expect("a loopback address");
        let mut stream = socket.connect(self.address()).await.expect("a connection");
        // The server may refuse it, and close the connection, before all is sent.
        let _ = stream.write_all(bytes).await;
        stream
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address())
    }
}
