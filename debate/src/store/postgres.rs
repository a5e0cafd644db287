//! The store in PostgreSQL, for one server at a time.
//!
//! A server holds an advisory lock for as long as its connection lasts, and leaves a random token when it
//! starts. It goes on after a lost connection only if the token is still its own, since any server that came
//! between has ended its running debates.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::Mutex;
use tokio_postgres::Client;
use tollmesh_store::JournalError;
use tollmesh_store::postgres::{Connection, Database, DatabaseUrl, cause};

use super::file::FileBackend;
use super::{Backend, Edits, MOVED_KEY, Read, Rows, Span, Store, StoreError};

/// Part of the stored format: add steps at the end, and change none.
const SCHEMA: [&str; 1] = ["
    CREATE TABLE tollmesh_debate (key bytea PRIMARY KEY, value bytea NOT NULL);
    CREATE TABLE tollmesh_debate_owner (token text NOT NULL);
    INSERT INTO tollmesh_debate_owner VALUES ('')"];
/// The keepalives free the lock of a machine that has vanished.
const LOCK: &str = "
    SET tcp_keepalives_idle = 5; SET tcp_keepalives_interval = 2; SET tcp_keepalives_count = 3;
    SET lock_timeout = '3s'; SELECT pg_advisory_lock(1953459308, 2)";
const WRITE: &str = "
    WITH edits AS (SELECT * FROM unnest($1::bytea[], $2::bytea[]) AS edit (key, value)),
    gone AS (DELETE FROM tollmesh_debate WHERE key = ANY(ARRAY(SELECT key FROM edits WHERE value IS NULL)))
    INSERT INTO tollmesh_debate SELECT * FROM edits WHERE value IS NOT NULL
    ON CONFLICT (key) DO UPDATE SET value = excluded.value";
const PATIENCE: Duration = Duration::from_secs(15);
const MOVED_AT_ONCE: usize = 256;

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

async fn connect(database: &Database) -> Result<Connection, StoreError> {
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

async fn range(client: &Client, span: &Span, limit: usize) -> Result<Rows, StoreError> {
    let order = if span.is_backwards { "DESC" } else { "ASC" };
    let select =
        format!("SELECT * FROM tollmesh_debate WHERE key >= $1 AND key < $2 ORDER BY key {order} LIMIT $3");
    let limit = i64::try_from(limit).unwrap_or(i64::MAX);
    let rows = client.query(&select, &[&span.start.as_bytes(), &span.end.as_bytes(), &limit]).await?;
    let row = |row: &tokio_postgres::Row| {
        Ok((String::from_utf8_lossy(row.try_get(0)?).into_owned(), Bytes::copy_from_slice(row.try_get(1)?)))
    };
    rows.iter().map(row).collect()
}

async fn write(client: &Client, edits: &Edits) -> Result<(), StoreError> {
    let (keys, values): (Vec<_>, Vec<_>) =
        edits.iter().map(|(key, value)| (key.as_bytes(), value.as_deref())).unzip();
    Ok(client.execute(WRITE, &[&keys, &values]).await.map(drop)?)
}

impl PostgresBackend {
    pub async fn open(url: &DatabaseUrl) -> Result<Self, StoreError> {
        let (database, token) = (Database::new(url.clone())?, crate::record::new_id());
        let connection = connect(&database).await?;
        connection.client.execute("UPDATE tollmesh_debate_owner SET token = $1", &[&token]).await?;
        Ok(Self { database, token, connection: Mutex::new(Some(Arc::new(connection))) })
    }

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
        let done = tokio::time::timeout(PATIENCE, async { work(self.connection().await?).await }).await;
        done.unwrap_or_else(|_| Err(StoreError::Io("the database did not answer in time".into())))
    }
}

#[async_trait]
impl Backend for PostgresBackend {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, StoreError> {
        Ok(self.range(&Span::between(key, format!("{key}\0")), 1).await?.pop().map(|(_, value)| value))
    }

    async fn range(&self, span: &Span, limit: usize) -> Result<Rows, StoreError> {
        self.with(|connection| async move { range(&connection.client, span, limit).await }).await
    }

    async fn write(&self, edits: Arc<Edits>) -> Result<(), StoreError> {
        self.with(|connection| async move { write(&connection.client, &edits).await }).await
    }

    async fn close(&self) -> Result<(), StoreError> {
        *self.connection.lock().await = None;
        Ok(())
    }
}

/// Copies a file's rows, reads each back, and marks the file before the copy is committed, so that at no
/// moment both can spend. Returns their number, or `None` if an earlier move had done it all.
pub async fn move_to(path: &Path, url: &DatabaseUrl) -> Result<Option<usize>, StoreError> {
    let (file, name) = (Store::over(Box::new(FileBackend::open(path)?)).await?, url.to_string());
    let marked = file.get::<String>(MOVED_KEY).await?;
    if let Some(other) = marked.as_ref().filter(|marked| **marked != name) {
        return Err(StoreError::Refused(format!("the store was already moved, to {other}")));
    }
    let (connection, mut rest, mut count) =
        (connect(&Database::new(url.clone())?).await?, Span::under(""), 0);
    let client = &connection.client;
    if !range(client, &rest, 1).await?.is_empty() {
        return marked
            .map(|_| None)
            .ok_or_else(|| StoreError::Refused("the database already holds a store".into()));
    }
    client.batch_execute("BEGIN").await?;
    while let mut page = file.rows(&rest, MOVED_AT_ONCE).await?
        && let Some((last, _)) = page.last().cloned()
    {
        page.retain(|(key, _)| key != MOVED_KEY);
        write(client, &page.iter().map(|(key, value)| (key.clone(), Some(value.clone()))).collect()).await?;
        if range(client, &rest, MOVED_AT_ONCE).await? != page {
            return Err(StoreError::Io("the copy differs from the store, so nothing was moved".into()));
        }
        (rest, count) = (rest.past(&last), count + page.len());
    }
    let mut change = file.begin().await;
    change.put(MOVED_KEY, &name);
    change.commit().await?;
    client.batch_execute("COMMIT").await?;
    file.close().await.map(|()| Some(count))
}
