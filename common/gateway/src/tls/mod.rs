//! TLS for callers: the `[tls]` table, and the certificate that is served now.

mod acme;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use parking_lot::Mutex;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use serde::Deserialize;
use tokio_rustls::TlsAcceptor;
use tollmesh_core::reloadable::Reloadable;

pub(crate) use self::acme::Acme;
pub use self::acme::{AcmeConfig, DnsProver};

pub(crate) const HTTP2: &[u8] = b"h2";
pub(crate) const ACME: &[u8] = b"acme-tls/1";

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsConfig {
    /// PEM, with the chain after it.
    certificate_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    pub acme: Option<AcmeConfig>,
}

impl TlsConfig {
    pub(crate) fn rebase_paths(&mut self, folder: &Path) {
        let ca_file = self.acme.as_mut().and_then(|acme| acme.ca_file.as_mut());
        for path in [self.certificate_file.as_mut(), self.key_file.as_mut(), ca_file].into_iter().flatten() {
            *path = folder.join(&path);
        }
    }

    /// `None` if ACME is to get one. The error reads on from the table's name.
    pub(crate) fn certificate(&self) -> Result<Option<CertifiedKey>, String> {
        match (&self.certificate_file, &self.key_file, &self.acme) {
            (None, None, Some(acme)) if acme.accept_terms => Ok(None),
            (None, None, Some(_)) => {
                Err("needs acme.accept_terms = true, for the authority's terms of service".into())
            }
            (Some(chain), Some(key), None) => {
                let read = |path: &Path| {
                    std::fs::read(path).with_context(|| format!("{} cannot be read", path.display()))
                };
                let certified = read(chain).and_then(|chain| certified(&chain, &read(key)?));
                certified.map(Some).map_err(|error| format!("cannot be used: {error:#}"))
            }
            _ => Err("needs both certificate_file and key_file, or else an acme table".into()),
        }
    }
}

fn certified(chain: &[u8], key: &[u8]) -> anyhow::Result<CertifiedKey> {
    let [chain, key] = [chain, key].map(|pem| pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(pem));
    let chain: Vec<_> = CertificateDer::pem_slice_iter(chain).collect::<Result<_, _>>().unwrap_or_default();
    ensure!(!chain.is_empty(), "the certificate is not in PEM");
    // The parser's own message may quote the key.
    let key = PrivateKeyDer::from_pem_slice(key).ok().context("the key is not an unencrypted one in PEM")?;
    CertifiedKey::from_der(chain, key, &aws_lc_rs::default_provider())
        .context("the key does not fit the certificate")
}

#[derive(Debug)]
pub(crate) struct Certificates {
    /// Until there is one, every handshake fails.
    current: Reloadable<Option<Arc<CertifiedKey>>>,
    /// By name, while an authority is checking that it is ours.
    proofs: Mutex<Vec<(String, Arc<CertifiedKey>)>>,
}

impl Certificates {
    pub fn new(first: Option<CertifiedKey>) -> Arc<Self> {
        Arc::new(Self { current: Reloadable::new(first.map(Arc::new)), proofs: Mutex::default() })
    }

    pub fn set(&self, certified: CertifiedKey) {
        self.current.set(Some(Arc::new(certified)));
    }

    pub fn acceptor(self: &Arc<Self>) -> TlsAcceptor {
        let mut config = rustls::ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()
            .expect("the provider has the default versions")
            .with_no_client_auth()
            .with_cert_resolver(self.clone());
        config.alpn_protocols = [HTTP2, b"http/1.1", ACME].map(<[u8]>::to_vec).into();
        Arc::new(config).into()
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        if !hello.alpn().is_some_and(|mut offered| offered.any(|protocol| protocol == ACME)) {
            return self.current.with(Clone::clone);
        }
        let (name, proofs) = (hello.server_name()?, self.proofs.lock());
        proofs.iter().find(|(proved, _)| proved.eq_ignore_ascii_case(name)).map(|(_, proof)| proof.clone())
    }
}
