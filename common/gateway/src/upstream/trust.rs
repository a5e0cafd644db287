//! Which upstreams' certificates are trusted: those of the system's authorities, and those of `upstream.ca_file`.

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::ext::pkix::BasicConstraints;

pub fn client_config(ca_file: Option<&Path>) -> anyhow::Result<ClientConfig> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder =
        ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let Some(path) = ca_file else {
        if roots.is_empty() {
            tracing::warn!("this system has no CA certificates, so no https upstream can be reached");
        }
        return Ok(builder.with_root_certificates(roots).with_no_client_auth());
    };
    let context = || format!("upstream.ca_file {}", path.display());
    let pem = std::fs::read_to_string(path).with_context(context)?;
    let pem: String =
        pem.trim_start_matches('\u{feff}').lines().flat_map(|line| [line.trim(), "\n"]).collect();
    let listed: Vec<_> =
        CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>().with_context(context)?;
    let (added, _) = roots.add_parsable_certificates(listed.iter().cloned());
    anyhow::ensure!(added > 0, "{} holds no PEM certificate", context());
    let usual = WebPkiServerVerifier::builder_with_provider(roots.into(), provider).build()?;
    let verifier = Arc::new(OwnCertificateVerifier { usual, listed });
    Ok(builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth())
}

/// Also trusts a server whose own certificate is an authority in `ca_file`, as `openssl req -x509` makes them.
#[derive(Debug)]
struct OwnCertificateVerifier {
    usual: Arc<WebPkiServerVerifier>,
    listed: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for OwnCertificateVerifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let listed = self.listed.iter().find(|listed| *listed == own);
        let listed =
            listed.and_then(|listed| Certificate::from_der(listed).ok()).map(|it| it.tbs_certificate);
        // Its name is not checked: an authority could sign itself a certificate for any name, unless it is
        // constrained to some.
        let unconstrained = listed.filter(|it| {
            matches!(it.get(), Ok(Some((_, BasicConstraints { ca: true, .. }))))
                && matches!(it.get::<x509_cert::ext::pkix::NameConstraints>(), Ok(None))
        });
        match unconstrained.map(|authority| authority.validity.not_after.to_unix_duration()) {
            Some(expiry) if expiry.as_secs() < now.as_secs() => Err(CertificateError::Expired.into()),
            Some(_) => Ok(ServerCertVerified::assertion()),
            None => self.usual.verify_server_cert(own, intermediates, name, ocsp, now),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
