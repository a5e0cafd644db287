//! Connections to PostgreSQL, and the versions of what we keep there.

use std::error::Error;
use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use deadpool_postgres::{Manager, Pool};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::task::JoinSet;
use tokio_postgres::types::Type;
use tokio_postgres::{AsyncMessage, Client};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::address::DatabaseUrl;
use super::cause::{cause, with_advice};
use crate::error::JournalError;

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

impl From<tokio_postgres::Error> for JournalError {
    fn from(error: tokio_postgres::Error) -> Self {
        use tokio_postgres::error::SqlState;

        let is_pooled = matches!(
            error.code(),
            Some(&SqlState::DUPLICATE_PSTATEMENT | &SqlState::INVALID_SQL_STATEMENT_NAME)
        );
        let advice = if is_pooled { "; the debate server needs its pooler in session mode" } else { "" };
        Self::Io(cause(&error) + advice)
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
            let (client, mut connection) =
                self.url.config.connect(self.tls.clone()).await.map_err(|error| with_advice(&error))?;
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
    /// Begins a transaction in which no other program changes any schema, and returns the version of `part`.
    pub(super) async fn begin_migration(&self, part: &str, known: usize) -> Result<usize, JournalError> {
        self.client.batch_execute(VERSIONS).await.map_err(|error| match error.code() {
            Some(&tokio_postgres::error::SqlState::PROTOCOL_VIOLATION) => JournalError::Refused(format!(
                "{}; if this is PgBouncer, set pool_mode to transaction or session",
                cause(&error)
            )),
            _ => error.into(),
        })?;
        let rows = self
            .client
            .query_typed("SELECT version FROM tollmesh_schema WHERE part = $1", &[(&part, Type::TEXT)])
            .await?;
        let found: i32 = rows.first().map_or(Ok(0), |row| row.try_get(0))?;
        usize::try_from(found).ok().filter(|found| *found <= known).ok_or_else(|| {
        JournalError::Refused(format!("the {part}'s schema has version {found}, and this program reads up to {known}: use a newer Tollmesh"))
    })
    }

    pub(super) async fn set_version(&self, part: &str, version: usize) -> Result<(), JournalError> {
        let record =
            "INSERT INTO tollmesh_schema VALUES ($1, $2) ON CONFLICT (part) DO UPDATE SET version = $2";
        Ok(self
            .client
            .query_typed(record, &[(&part, Type::TEXT), (&(version as i32), Type::INT4)])
            .await
            .map(drop)?)
    }

    /// Runs those of `steps` that `part` has not had yet, all or none. Its version is their count.
    /// Programs that start at once take turns.
    pub async fn migrate(&self, part: &str, steps: &[&str]) -> Result<(), JournalError> {
        let missing = &steps[self.begin_migration(part, steps.len()).await?..];
        if !missing.is_empty() {
            self.client.batch_execute(&missing.join(";")).await?;
            self.set_version(part, steps.len()).await?;
        }
        Ok(self.client.batch_execute("COMMIT").await?)
    }
}
