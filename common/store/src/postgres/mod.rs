//! Connections to PostgreSQL, and the versions of what we keep there.

mod address;

use std::error::Error;
use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use deadpool_postgres::{Manager, Pool};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::task::JoinSet;
use tokio_postgres::{AsyncMessage, Client};
use tokio_postgres_rustls::MakeRustlsConnect;

pub use self::address::DatabaseUrl;
use crate::JournalError;

/// A server that takes the connection and then says nothing is given this long.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(8);

/// `synchronous_commit` is raised if it is off, and never lowered.
const SESSION: &str = "
    SET default_transaction_isolation = 'read committed';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

const VERSIONS: &str = "
    BEGIN;
    SELECT pg_advisory_xact_lock(1953459308, 0);
    CREATE TABLE IF NOT EXISTS tollmesh_schema (part text PRIMARY KEY, version integer NOT NULL)";

#[derive(Clone)]
pub struct Database {
    pub url: DatabaseUrl,
    tls: MakeRustlsConnect,
}

/// Dropping it closes the connection, which rolls back what is not committed.
pub struct Connection {
    pub client: Client,
    _driver: JoinSet<()>,
}

/// An error with its causes, but without the server's detail, which can quote a row.
pub fn cause(error: &(dyn Error + 'static)) -> String {
    match (error.downcast_ref::<tokio_postgres::error::DbError>(), error.source()) {
        (Some(refusal), _) => refusal.message().to_owned(),
        (None, Some(source)) => format!("{error}: {}", cause(source)),
        (None, None) => error.to_string(),
    }
}

impl From<tokio_postgres::Error> for JournalError {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Io(cause(&error))
    }
}

/// An error unless `work` ends in time.
pub async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, JournalError>>,
) -> Result<T, JournalError> {
    let late = |_| JournalError::Io(format!("the database did not answer within {limit:?}"));
    tokio::time::timeout(limit, work).await.map_err(late)?
}

impl Database {
    /// Connects to nothing yet.
    pub fn new(url: DatabaseUrl) -> Result<Self, JournalError> {
        let mut roots = rustls::RootCertStore::empty();
        if let Some(path) = &url.roots {
            let unusable = |why: &dyn Error| {
                JournalError::Refused(format!("sslrootcert {} cannot be used: {why}", path.display()))
            };
            for certificate in CertificateDer::pem_file_iter(path).map_err(|error| unusable(&error))? {
                roots
                    .add(certificate.map_err(|error| unusable(&error))?)
                    .map_err(|error| unusable(&error))?;
            }
        } else if url.config.get_ssl_mode() != tokio_postgres::config::SslMode::Disable {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let tls = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .expect("the provider has the default versions")
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self { url, tls: MakeRustlsConnect::new(tls) })
    }

    /// `heard` is given each notification's payload, and `None` when the connection is lost.
    pub async fn connect(
        &self,
        heard: impl Fn(Option<&str>) + Send + 'static,
    ) -> Result<Connection, JournalError> {
        within(CONNECT_TIMEOUT, async {
            let (client, mut connection) = self.url.config.connect(self.tls.clone()).await?;
            let mut driver = JoinSet::new();
            driver.spawn(async move {
                while let Some(Ok(message)) = poll_fn(|context| connection.poll_message(context)).await {
                    if let AsyncMessage::Notification(notification) = message {
                        heard(Some(notification.payload()));
                    }
                }
                drop(connection);
                heard(None);
            });
            client.batch_execute(SESSION).await?;
            Ok(Connection { client, _driver: driver })
        })
        .await
    }

    /// For reads: its connections keep the server's own settings.
    pub fn pool(&self, size: usize) -> Pool {
        let manager = Manager::new((*self.url.config).clone(), self.tls.clone());
        Pool::builder(manager).max_size(size).build().expect("a pool without time-outs needs no runtime")
    }
}

impl Connection {
    /// Runs those of `steps` that `part` has not had yet, all or none. Its version is their count.
    /// Programs that start at once take turns.
    pub async fn migrate(&self, part: &str, steps: &[&str]) -> Result<(), JournalError> {
        let client = &self.client;
        client.batch_execute(VERSIONS).await?;
        let row = client.query_opt("SELECT version FROM tollmesh_schema WHERE part = $1", &[&part]).await?;
        let (found, known): (i32, i32) = (row.map_or(Ok(0), |row| row.try_get(0))?, steps.len() as i32);
        let Some(missing) = usize::try_from(found).ok().and_then(|found| steps.get(found..)) else {
            client.batch_execute("ROLLBACK").await?;
            return Err(JournalError::Refused(format!(
                "the {part}'s schema has version {found}, and this program reads up to {known}: use a newer Tollmesh"
            )));
        };
        if !missing.is_empty() {
            client.batch_execute(&missing.join(";")).await?;
            let record =
                "INSERT INTO tollmesh_schema VALUES ($1, $2) ON CONFLICT (part) DO UPDATE SET version = $2";
            client.execute(record, &[&part, &known]).await?;
        }
        Ok(client.batch_execute("COMMIT").await?)
    }
}
