//! The backend that keeps the store in PostgreSQL, for one server at a time.
//!
//! A server holds an advisory lock for as long as its connection lasts, and writes a random owner token when
//! it starts. After losing its connection, it continues only if that token is still there. A different token
//! means that another server ran in between, and has already ended this one's running debates.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::Mutex;
use tokio_postgres::Client;
use tollmesh_store::JournalError;
use tollmesh_store::postgres::{Connection, Database, DatabaseUrl, cause};

use super::backend::{Backend, Edits, Rows};
use super::error::StoreError;
use super::key_range::KeyRange;
use crate::ids::new_id;

/// The migrations, which are part of the stored format. Add new ones at the end, and never change an old one.
const SCHEMA: [&str; 1] = ["
    CREATE TABLE tollmesh_debate (key bytea PRIMARY KEY, value bytea NOT NULL);
    CREATE TABLE tollmesh_debate_owner (token text NOT NULL);
    INSERT INTO tollmesh_debate_owner VALUES ('')"];
/// Takes the advisory lock. The TCP keepalives make PostgreSQL release it if this machine disappears.
const LOCK: &str = "
    SET tcp_keepalives_idle = 5; SET tcp_keepalives_interval = 2; SET tcp_keepalives_count = 3;
    SET lock_timeout = '3s'; SELECT pg_advisory_lock(1953459308, 2)";
const WRITE: &str = "
    WITH edits AS (SELECT * FROM unnest($1::bytea[], $2::bytea[]) AS edit (key, value)),
    gone AS (DELETE FROM tollmesh_debate WHERE key = ANY(ARRAY(SELECT key FROM edits WHERE value IS NULL)))
    INSERT INTO tollmesh_debate SELECT * FROM edits WHERE value IS NOT NULL
    ON CONFLICT (key) DO UPDATE SET value = excluded.value";
/// The limit for one operation, including a reconnection.
const TIMEOUT: Duration = Duration::from_secs(15);

pub struct PostgresBackend {
    database: Database,
    token: String,
    connection: Mutex<Option<Arc<Connection>>>,
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Io(cause(&error))
    }
}

impl From<JournalError> for StoreError {
    fn from(error: JournalError) -> Self {
        match error {
            JournalError::Io(why) => Self::Io(why),
            other => Self::Refused(other.to_string()),
        }
    }
}

/// Connects, brings the schema up to date, and takes the lock.
pub(super) async fn connect(database: &Database) -> Result<Connection, StoreError> {
    let connection = database.connect(|_| {}).await?;
    connection.migrate("debate store", &SCHEMA).await?;
    connection.client.batch_execute(LOCK).await.map_err(|error| match error.code() {
        Some(&tokio_postgres::error::SqlState::LOCK_NOT_AVAILABLE) => {
            StoreError::Refused("another debate server is using this database".into())
        }
        _ => error.into(),
    })?;
    Ok(connection)
}

pub(super) async fn read_range(client: &Client, range: &KeyRange, limit: usize) -> Result<Rows, StoreError> {
    let order = if range.is_backwards { "DESC" } else { "ASC" };
    let select =
        format!("SELECT * FROM tollmesh_debate WHERE key >= $1 AND key < $2 ORDER BY key {order} LIMIT $3");
    let limit = i64::try_from(limit).unwrap_or(i64::MAX);
    let rows = client.query(&select, &[&range.start.as_bytes(), &range.end.as_bytes(), &limit]).await?;
    let row = |row: &tokio_postgres::Row| {
        Ok((String::from_utf8_lossy(row.try_get(0)?).into_owned(), Bytes::copy_from_slice(row.try_get(1)?)))
    };
    rows.iter().map(row).collect()
}

pub(super) async fn write(client: &Client, edits: &Edits) -> Result<(), StoreError> {
    let (keys, values): (Vec<_>, Vec<_>) =
        edits.iter().map(|(key, value)| (key.as_bytes(), value.as_deref())).unzip();
    Ok(client.execute(WRITE, &[&keys, &values]).await.map(drop)?)
}

impl PostgresBackend {
    pub async fn open(url: &DatabaseUrl) -> Result<Self, StoreError> {
        let (database, token) = (Database::new(url.clone())?, new_id());
        let connection = connect(&database).await?;
        connection.client.execute("UPDATE tollmesh_debate_owner SET token = $1", &[&token]).await?;
        Ok(Self { database, token, connection: Mutex::new(Some(Arc::new(connection))) })
    }

    /// Returns the open connection, or reconnects if this server still owns the store.
    async fn connection(&self) -> Result<Arc<Connection>, StoreError> {
        let mut kept = self.connection.lock().await;
        if let Some(connection) = kept.as_ref().filter(|connection| !connection.client.is_closed()) {
            return Ok(connection.clone());
        }
        *kept = None;
        let connection = connect(&self.database).await?;
        let owner = connection.client.query_one("SELECT token FROM tollmesh_debate_owner", &[]).await?;
        if owner.try_get::<_, &str>(0)? != self.token {
            return Err(StoreError::Refused(
                "another debate server has used this database; restart this one".into(),
            ));
        }
        Ok(kept.insert(Arc::new(connection)).clone())
    }

    async fn with<T, F>(&self, work: impl FnOnce(Arc<Connection>) -> F) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, StoreError>>,
    {
        let done = tokio::time::timeout(TIMEOUT, async { work(self.connection().await?).await }).await;
        done.unwrap_or_else(|_| Err(StoreError::Io("the database did not answer in time".into())))
    }
}

#[async_trait]
impl Backend for PostgresBackend {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, StoreError> {
        Ok(self.range(&KeyRange::between(key, format!("{key}\0")), 1).await?.pop().map(|(_, value)| value))
    }

    async fn range(&self, range: &KeyRange, limit: usize) -> Result<Rows, StoreError> {
        self.with(|connection| async move { read_range(&connection.client, range, limit).await }).await
    }

    async fn write(&self, edits: Arc<Edits>) -> Result<(), StoreError> {
        self.with(|connection| async move { write(&connection.client, &edits).await }).await
    }

    async fn scrub(&self) -> Result<(), StoreError> {
        // This has no time limit, because it rewrites the whole table.
        Ok(self.connection().await?.client.batch_execute("VACUUM FULL tollmesh_debate").await?)
    }

    async fn close(&self) -> Result<(), StoreError> {
        *self.connection.lock().await = None;
        Ok(())
    }
}
