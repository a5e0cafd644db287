//! Accepts connections, and gives each request what all routes share: its [`Peer`], and CORS.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use http::{Method, Request};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tollmesh_program::origin::is_from_foreign_page;
use tollmesh_program::{Peer, cors};
use tower_service::Service;

use crate::accounts::Refusal;
use crate::door::dialect_of;
use crate::server::App;

/// Past this, a new connection is closed at once.
const CONNECTIONS_MAX: usize = 20_000;
/// Bounds a request's head; 431 past it. A question of 2,000 characters may take 24 KB of a URL.
const BUFFER_BYTES_MAX: usize = 64 * 1024;
/// Also how long an idle connection is kept.
const HEADER_TIMEOUT: Duration = Duration::from_secs(75);
const AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(100);

pub async fn serve(app: Arc<App>, listener: TcpListener, router: Router) {
    let places = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    while let Some(accepted) = app.stopping.run_until_cancelled(listener.accept()).await {
        let Ok((stream, from)) = accepted.inspect_err(|error| tracing::warn!("accept failed: {error}"))
        else {
            tokio::time::sleep(AFTER_ACCEPT_ERROR).await;
            continue;
        };
        let Ok(place) = places.clone().try_acquire_owned() else { continue };
        let (app, router) = (app.clone(), router.clone());
        tokio::spawn(async move {
            converse(&app, &router, stream, from.ip().to_canonical()).await;
            drop(place);
        });
    }
}

async fn converse(app: &App, router: &Router, stream: TcpStream, from: IpAddr) {
    let _ = stream.set_nodelay(true);
    let service = service_fn(|mut request: Request<Incoming>| async move {
        let mut response = if request.method() == Method::OPTIONS {
            cors::preflight(request.headers())
        } else if app.config.loopback_pages_only
            && is_from_foreign_page(request.method(), request.headers(), None)
        {
            Refusal::Forbidden("Under `tollmesh dev`, only web pages on loopback may call this server")
                .respond(dialect_of(request.uri()))
        } else {
            let peer = Peer::of(from, request.headers(), &app.config.trusted_proxies);
            request.extensions_mut().insert(peer);
            let Ok(response) = router.clone().call(request).await;
            response
        };
        cors::allow(response.headers_mut());
        Ok::<_, Infallible>(response)
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT).max_buf_size(BUFFER_BYTES_MAX);
    let _ = builder.serve_connection(TokioIo::new(stream), service).await;
}
