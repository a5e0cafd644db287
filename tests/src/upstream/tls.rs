//! A certificate for 127.0.0.1, from an authority that exists for one test.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::PrivatePkcs8KeyDer;
use tempfile::NamedTempFile;
use tokio_rustls::TlsAcceptor;

pub struct Identity {
    pub ca_file: NamedTempFile,
    pub acceptor: TlsAcceptor,
    /// In PEM, for a server that is another program.
    pub certificate: String,
    pub key: String,
}

impl Identity {
    /// `protocol` is the one ALPN name that the server offers.
    pub fn new(protocol: &[u8]) -> Self {
        Self::named("127.0.0.1", protocol)
    }

    /// The same, for another name.
    pub fn named(name: &str, protocol: &[u8]) -> Self {
        Self::generate(name, protocol).expect("a test certificate")
    }

    fn generate(name: &str, protocol: &[u8]) -> Result<Self, Box<dyn std::error::Error>> {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(DnType::CommonName, "Tollmesh test authority");
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;
        let ca_file = NamedTempFile::new()?;
        std::fs::write(&ca_file, authority.pem())?;

        let key = KeyPair::generate()?;
        let certificate = CertificateParams::new([name.to_owned()])?.signed_by(&key, &authority)?;
        let pem = certificate.pem();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut config = rustls::ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(
                vec![certificate.into()],
                PrivatePkcs8KeyDer::from(key.serialize_der()).into(),
            )?;
        config.alpn_protocols = vec![protocol.to_vec()];
        Ok(Self { ca_file, acceptor: Arc::new(config).into(), certificate: pem, key: key.serialize_pem() })
    }
}
