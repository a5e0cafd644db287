//! A connection of its own to the gateway's forward proxy, for one request or one tunnel.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_util::either::Either;
use tollmesh_gateway::upstream::client_config;
use url::Url;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Dialer {
    host: String,
    port: u16,
    tls: Option<TlsConnector>,
}

impl Dialer {
    pub fn to(gateway: &Url) -> anyhow::Result<Self> {
        let tls = (gateway.scheme() == "https").then(|| client_config(None)).transpose()?;
        Ok(Self {
            host: gateway.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned(),
            port: gateway.port_or_known_default().unwrap_or_default(),
            tls: tls.map(|config| Arc::new(config).into()),
        })
    }

    pub async fn connect(&self) -> io::Result<SendRequest<Body>> {
        let connecting = async {
            let tcp = TcpStream::connect((&*self.host, self.port)).await?;
            tcp.set_nodelay(true)?;
            io::Result::Ok(match &self.tls {
                Some(tls) => Either::Left(
                    tls.connect(self.host.clone().try_into().map_err(io::Error::other)?, tcp).await?,
                ),
                None => Either::Right(tcp),
            })
        };
        let stream = tokio::time::timeout(CONNECT_TIMEOUT, connecting).await??;
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
        tokio::spawn(connection.with_upgrades());
        Ok(sender)
    }
}
