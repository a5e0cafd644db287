//! The config file's `[tls]` table, and the certificate that is being served.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde::Deserialize;
use tokio_rustls::TlsAcceptor;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsConfig {
    /// The certificate in PEM, followed by its chain.
    pub certificate_file: PathBuf,
    pub key_file: PathBuf,
}

impl TlsConfig {
    pub fn acceptor(&self) -> anyhow::Result<TlsAcceptor> {
        let read = |path: &PathBuf| {
            std::fs::read(path).with_context(|| format!("{} cannot be read", path.display()))
        };
        let chain: Result<Vec<_>, _> =
            CertificateDer::pem_slice_iter(&read(&self.certificate_file)?).collect();
        let chain = chain.unwrap_or_default();
        ensure!(!chain.is_empty(), "the certificate is not in PEM");
        // The parser's own message may quote the key.
        let key = PrivateKeyDer::from_pem_slice(&read(&self.key_file)?)
            .ok()
            .context("the key is not an unencrypted one in PEM")?;
        let builder =
            ServerConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
        let config =
            builder.with_safe_default_protocol_versions()?.with_no_client_auth().with_single_cert(chain, key);
        Ok(Arc::new(config.context("the key does not fit the certificate")?).into())
    }
}

/// Accepts connections with the certificate that was loaded last.
pub struct Tls {
    config: TlsConfig,
    acceptor: RwLock<TlsAcceptor>,
}

impl Tls {
    pub fn load(config: TlsConfig) -> anyhow::Result<Arc<Self>> {
        Ok(Arc::new(Self { acceptor: RwLock::new(config.acceptor()?), config }))
    }

    /// Reads the files again. After an error the old certificate stays.
    pub fn reload(&self) -> anyhow::Result<()> {
        *self.acceptor.write() = self.config.acceptor()?;
        Ok(())
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        self.acceptor.read().clone()
    }
}
