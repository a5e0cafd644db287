//! Loopback ports that stay ours while nothing listens on them, as between a crash and a restart.

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};

/// Under the range from which Linux gives ports to outgoing connections and to `bind(0)`.
const PORTS: std::ops::Range<u16> = 20_000..24_000;

/// A free port. A file lock keeps other tests, in any process, off it until it is dropped.
pub struct Port {
    number: u16,
    _lock: File,
}

impl Port {
    pub fn reserve() -> Self {
        let locks = std::env::temp_dir().join("tollmesh-test-ports");
        std::fs::create_dir_all(&locks).expect("a folder for port locks");
        for _ in PORTS {
            let number = rand::random_range(PORTS);
            let lock = File::create(locks.join(number.to_string())).expect("a port's lock file");
            if lock.try_lock().is_ok() && TcpListener::bind((Ipv4Addr::LOCALHOST, number)).is_ok() {
                return Self { number, _lock: lock };
            }
        }
        panic!("no free port in {PORTS:?}");
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.number).into()
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address())
    }
}
