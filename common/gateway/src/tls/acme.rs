//! Gets a certificate from an ACME authority, and a new one when a third of its life is left.
//!
//! A name is proved on the listening port (TLS-ALPN-01), or by a node through its coordinator's DNS (DNS-01).

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, bail, ensure};
use async_trait::async_trait;
use instant_acme::{
    Account, AuthorizationStatus, ChallengeType, Identifier, NewAccount, NewOrder, Order, OrderStatus,
    RetryPolicy,
};
use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};
use tollmesh_core::digest::Hasher;
use url::Url;
use x509_cert::der::Decode;

use super::{Certificates, certified};

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";
const ORDER_TIMEOUT: Duration = Duration::from_secs(300);
const POLLING: RetryPolicy = RetryPolicy::new().timeout(Duration::from_secs(120));
/// The wait after a failure doubles between these.
const RETRY: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(3600));
/// The least wait after a failure that the authority may have counted. Let's Encrypt allows five failed checks of a
/// name in an hour, and this makes at most four.
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(300);
/// The clock is read again this often, since a machine may have slept.
const POLL_INTERVAL: Duration = Duration::from_secs(3600);
const NAME_WAIT: Duration = Duration::from_secs(3);

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AcmeConfig {
    pub(super) accept_terms: bool,
    /// Without them, a node's own name, or else the host of `public_url`.
    pub domains: Vec<String>,
    email: Option<String>,
    directory_url: Option<Url>,
    /// The authority's own root, if the system does not trust its API.
    pub(super) ca_file: Option<PathBuf>,
}

/// Has a name in somebody else's zone.
#[async_trait]
pub trait DnsProver: Send + Sync {
    async fn domain(&self) -> anyhow::Result<String>;

    /// Sets the TXT record at `_acme-challenge` under its name, or with `None` removes it.
    async fn publish(&self, value: Option<&str>) -> anyhow::Result<()>;
}

#[derive(Serialize, Deserialize)]
struct Issued {
    domains: Vec<String>,
    chain: String,
    key: String,
}

pub(crate) struct Acme {
    config: AcmeConfig,
    directory: String,
    /// One for each authority, so that a change of authority gets a new account and certificate.
    folder: PathBuf,
    certificates: Arc<Certificates>,
    prover: Option<Arc<dyn DnsProver>>,
    /// The names that are served, and when to renew them.
    served: Option<(Vec<String>, SystemTime)>,
}

impl Acme {
    /// Serves the certificate that was kept, if there is one. `prover` is used if the config names no domain.
    pub fn new(
        config: AcmeConfig,
        data_dir: &Path,
        certificates: Arc<Certificates>,
        prover: Option<Arc<dyn DnsProver>>,
    ) -> Self {
        let directory = config.directory_url.as_ref().map_or(LETS_ENCRYPT, Url::as_str).to_owned();
        let folder =
            data_dir.join("acme").join(hex::encode(&Hasher::new("acme").part(&directory).finish().0[..8]));
        let prover = prover.filter(|_| config.domains.is_empty());
        let mut acme = Self { config, directory, folder, certificates, prover, served: None };
        if let Some(Err(error)) = acme.read("certificate.json").map(|issued| acme.serve(issued)) {
            tracing::warn!("the certificate that was kept will be replaced: {error:#}");
        }
        acme
    }

    pub async fn keep_renewing(mut self) {
        let mut pause = RETRY.0;
        loop {
            let domains = self.domains().await;
            let due = self.served.as_ref().filter(|(served, _)| *served == domains).map(|(_, due)| *due);
            if let Some(left) = due.and_then(|due| due.duration_since(SystemTime::now()).ok()) {
                sleep(left.min(POLL_INTERVAL)).await;
                continue;
            }
            let mut was_checked = false;
            let issued = timeout(ORDER_TIMEOUT, self.order(&domains, &mut was_checked)).await;
            let issued = issued.unwrap_or_else(|late| Err(late.into()));
            self.certificates.proofs.lock().clear();
            if let Some(prover) = &self.prover {
                let _ = prover.publish(None).await;
            }
            match issued.and_then(|issued| self.keep(issued)) {
                Ok(()) => {
                    tracing::info!("a new certificate serves {}", domains.join(", "));
                    pause = RETRY.0;
                }
                Err(error) => {
                    let is_refusal = matches!(error.downcast_ref(), Some(instant_acme::Error::Api(_)));
                    pause = next_pause(pause, was_checked || is_refusal);
                    tracing::error!(
                        "no certificate was issued for {}: {error:#}; the next try is in {}",
                        domains.join(", "),
                        humantime::format_duration(pause)
                    );
                }
            }
            sleep(pause).await;
        }
    }

    /// A node has no name until it has joined.
    async fn domains(&self) -> Vec<String> {
        let Some(prover) = &self.prover else {
            return self
                .config
                .domains
                .iter()
                .map(|name| name.trim().trim_end_matches('.').to_lowercase())
                .collect();
        };
        let mut has_complained = false;
        loop {
            match prover.domain().await {
                Ok(domain) => return vec![domain],
                Err(error) if !has_complained => {
                    tracing::warn!("the certificate waits for a name: {error:#}")
                }
                Err(_) => {}
            }
            has_complained = true;
            sleep(NAME_WAIT).await;
        }
    }

    async fn account(&self) -> anyhow::Result<Account> {
        let builder =
            self.config.ca_file.as_ref().map_or_else(Account::builder, Account::builder_with_root)?;
        if let Some(credentials) = self.read("account.json") {
            return Ok(builder.from_credentials(credentials).await?);
        }
        let contact = self.config.email.as_ref().map(|email| format!("mailto:{}", email.trim()));
        let contact: Vec<_> = contact.as_deref().into_iter().collect();
        let new =
            NewAccount { contact: &contact, terms_of_service_agreed: true, only_return_existing: false };
        let (account, credentials) = builder.create(&new, self.directory.clone(), None).await?;
        self.write("account.json", &credentials)?;
        Ok(account)
    }

    /// Sets `was_checked` once the authority has been asked to check a name.
    async fn order(&self, domains: &[String], was_checked: &mut bool) -> anyhow::Result<Issued> {
        let names: Vec<_> = domains.iter().cloned().map(Identifier::Dns).collect();
        let mut order = self.account().await?.new_order(&NewOrder::new(&names)).await?;
        self.prove(&mut order, was_checked).await?;
        *was_checked = true;
        let status = order.poll_ready(&POLLING).await;
        if !matches!(status, Ok(OrderStatus::Ready)) {
            let reasons = failed_challenges(&mut order).await;
            ensure!(reasons.is_empty(), "{}", reasons.join("; "));
            bail!("the authority gave no reason, and its order is {:?}", status?);
        }
        let key = order.finalize().await?;
        Ok(Issued { domains: domains.to_vec(), chain: order.poll_certificate(&POLLING).await?, key })
    }

    async fn prove(&self, order: &mut Order, was_checked: &mut bool) -> anyhow::Result<()> {
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            if authorization.status == AuthorizationStatus::Valid {
                continue;
            }
            let kind = if self.prover.is_some() { ChallengeType::Dns01 } else { ChallengeType::TlsAlpn01 };
            let mut challenge = authorization
                .challenge(kind)
                .context("the authority offers no challenge that we can meet")?;
            let (name, answer) = (challenge.identifier().to_string(), challenge.key_authorization());
            match &self.prover {
                Some(prover) => prover.publish(Some(&answer.dns_value())).await?,
                None => {
                    let proof = proof(&name, answer.digest().as_ref())?;
                    self.certificates.proofs.lock().push((name, Arc::new(proof)));
                }
            }
            *was_checked = true;
            challenge.set_ready().await?;
        }
        Ok(())
    }

    fn keep(&mut self, issued: Issued) -> anyhow::Result<()> {
        // It is served even if it cannot be written, since asking again would soon meet the authority's limits.
        if let Err(error) = self.write("certificate.json", &issued) {
            tracing::error!("the certificate could not be saved: {error:#}");
        }
        self.serve(issued)
    }

    fn serve(&mut self, Issued { domains, chain, key }: Issued) -> anyhow::Result<()> {
        let certified = certified(chain.as_bytes(), key.as_bytes())?;
        let validity = x509_cert::Certificate::from_der(&certified.cert[0])?.tbs_certificate.validity;
        let (begins, ends) = (validity.not_before.to_system_time(), validity.not_after.to_system_time());
        ensure!(SystemTime::now() < ends, "it has expired");
        self.served = Some((domains, ends - ends.duration_since(begins).unwrap_or_default() / 3));
        self.certificates.set(certified);
        Ok(())
    }

    fn read<T: serde::de::DeserializeOwned>(&self, name: &str) -> Option<T> {
        serde_json::from_slice(&fs::read(self.folder.join(name)).ok()?).ok()
    }

    fn write(&self, name: &str, value: &impl Serialize) -> anyhow::Result<()> {
        let (path, draft) = (self.folder.join(name), self.folder.join("draft"));
        fs::create_dir_all(&self.folder)?;
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(&serde_json::to_vec(value)?)?;
        file.sync_all()?;
        fs::rename(draft, &path).with_context(|| path.display().to_string())
    }
}

fn next_pause(last: Duration, was_counted: bool) -> Duration {
    (last * 2).clamp(if was_counted { RETRY_AFTER_REFUSAL } else { RETRY.0 }, RETRY.1)
}

/// Let's Encrypt explains a failure in its challenge, and not in the order.
async fn failed_challenges(order: &mut Order) -> Vec<String> {
    let (mut authorizations, mut reasons) = (order.authorizations(), Vec::new());
    while let Some(Ok(mut authorization)) = authorizations.next().await {
        let Ok(state) = authorization.refresh().await else { continue };
        for problem in state.challenges.iter().filter_map(|challenge| challenge.error.as_ref()) {
            let words = problem.detail.as_ref().or(problem.r#type.as_ref()).map_or("", String::as_str);
            reasons.push(format!("the authority's check of {} failed: {words}", state.identifier()));
        }
    }
    reasons
}

/// The self-signed certificate of RFC 8737.
fn proof(name: &str, digest: &[u8]) -> anyhow::Result<CertifiedKey> {
    let (key, mut params) = (KeyPair::generate()?, CertificateParams::new([name.to_owned()])?);
    params.custom_extensions = vec![CustomExtension::new_acme_identifier(digest)];
    let signer = rustls::crypto::aws_lc_rs::sign::any_supported_type(
        &PrivatePkcs8KeyDer::from(key.serialize_der()).into(),
    )?;
    Ok(CertifiedKey::new(vec![params.self_signed(&key)?.into()], signer))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_hour_has_at_most_four_checks_and_an_outage_is_tried_again_in_seconds() {
        let pauses = std::iter::successors(Some(RETRY.0), |last| Some(next_pause(*last, true)));
        assert!(pauses.skip(1).take(4).sum::<Duration>() > Duration::from_secs(3600));
        assert_eq!(next_pause(RETRY.0, false), Duration::from_secs(10));
        assert_eq!(next_pause(RETRY.1, true), RETRY.1);
    }
}
