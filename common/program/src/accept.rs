//! The accept loop of every TCP port that a daemon serves.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use tokio::net::{TcpListener, TcpStream};
use tollmesh_core::shares::{CallerId, Eviction, Priority, SharedLimit};

use crate::peer::Peer;

/// Accepting fails while the process has no file descriptor left, and trying again at once would spin.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// How many files, sockets included, this process may have open.
pub fn open_files_max() -> u64 {
    rlimit::Resource::NOFILE.get_soft().unwrap_or(u64::MAX)
}

/// `wanted`, or fewer if so many connections would leave no quarter of the open files for upstreams and the stores.
pub fn connections_within_open_files(wanted: usize) -> u64 {
    (wanted as u64).min(open_files_max() / 4 * 3)
}

/// Whose share a connection from `address` is counted against.
pub fn caller_at(address: IpAddr, trusted_proxies: &[IpNet]) -> CallerId {
    let is_proxy = trusted_proxies.iter().any(|range| range.contains(&address));
    if is_proxy { CallerId::MANY } else { Peer(address).caller() }
}

/// Serves each connection in a task of its own, until this future is dropped.
///
/// A connection past its address's share of `limit` is closed at once. So is one past the whole limit, unless it can
/// replace a connection that `serve` has not marked as busy. A trusted proxy may fill the whole limit.
pub async fn accept_connections<F: Future + Send + 'static>(
    listener: TcpListener,
    limit: Arc<SharedLimit>,
    trusted_proxies: &[IpNet],
    serve: impl Fn(TcpStream, IpAddr, Arc<Eviction>) -> F,
) {
    loop {
        match listener.accept().await {
            Ok((stream, from)) => {
                let address = from.ip().to_canonical();
                let caller = caller_at(address, trusted_proxies);
                let Ok((place, eviction)) = limit.take_place(caller, Priority::Normal) else { continue };
                let _ = stream.set_nodelay(true);
                // Boxed, because the async block below would otherwise hold two copies of it.
                let serving = Box::pin(serve(stream, address, eviction.clone()));
                tokio::spawn(async move {
                    tokio::select! {
                        biased;
                        _ = serving => {}
                        () = eviction.evicted() => {}
                    }
                    drop(place);
                });
            }
            Err(error) => {
                tracing::warn!("a connection could not be accepted: {error}");
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}
