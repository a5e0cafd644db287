//! The accept loop of every TCP port that a daemon serves HTTP on.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};

/// Accepting fails while the process has no file descriptor left, and trying again at once would spin.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// Counts open connections. Listeners that share one also share their limit.
#[derive(Clone, Default)]
pub struct OpenConnections(Arc<AtomicUsize>);

struct Counted(OpenConnections);

impl OpenConnections {
    pub fn count(&self) -> usize {
        self.0.load(Relaxed)
    }

    fn admit(&self, limit: usize) -> Option<Counted> {
        let counted = Counted(self.clone());
        (self.0.fetch_add(1, Relaxed) < limit).then_some(counted)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}

/// Serves each connection in a task of its own, until this future is dropped. While `limit` connections are open,
/// a new one is closed at once.
pub async fn accept_connections<F: Future + Send + 'static>(
    listener: TcpListener,
    open: OpenConnections,
    limit: impl Fn() -> usize,
    serve: impl Fn(TcpStream, IpAddr) -> F,
) {
    loop {
        match listener.accept().await {
            Ok((stream, from)) => {
                let Some(counted) = open.admit(limit()) else { continue };
                let _ = stream.set_nodelay(true);
                // Boxed, because the async block below would otherwise hold two copies of it.
                let serving = Box::pin(serve(stream, from.ip().to_canonical()));
                tokio::spawn(async move {
                    serving.await;
                    drop(counted);
                });
            }
            Err(error) => {
                tracing::warn!("a connection could not be accepted: {error}");
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}
