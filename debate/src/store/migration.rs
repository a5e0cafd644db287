//! Moves a store from a file to PostgreSQL.

use std::path::Path;

use tollmesh_store::postgres::{Database, DatabaseUrl};

use super::error::StoreError;
use super::file::FileBackend;
use super::handle::{MOVED_KEY, Store};
use super::key_range::KeyRange;
use super::postgres::{connect, read_range, write};
use super::read::ReadRows;

const PAGE_ROWS: usize = 256;

/// Copies every row and reads it back to compare. Returns the number of rows, or `None` if an earlier move
/// had already finished.
///
/// The file is marked as moved before the copy is committed, so there is no moment at which the same credit
/// could be spent from both.
pub async fn move_to(path: &Path, url: &DatabaseUrl) -> Result<Option<usize>, StoreError> {
    let (file, name) = (Store::with_backend(Box::new(FileBackend::open(path)?)).await?, url.to_string());
    let marked = file.get::<String>(MOVED_KEY).await?;
    if let Some(other) = marked.as_ref().filter(|marked| **marked != name) {
        return Err(StoreError::Refused(format!("the store was already moved, to {other}")));
    }
    let (connection, mut rest, mut count) =
        (connect(&Database::new(url.clone())?).await?, KeyRange::under(""), 0);
    let client = &connection.client;
    if !read_range(client, &rest, 1).await?.is_empty() {
        return marked
            .map(|_| None)
            .ok_or_else(|| StoreError::Refused("the database already holds a store".into()));
    }
    client.batch_execute("BEGIN").await?;
    while let mut page = file.rows(&rest, PAGE_ROWS).await?
        && let Some((last, _)) = page.last().cloned()
    {
        page.retain(|(key, _)| key != MOVED_KEY);
        write(client, &page.iter().map(|(key, value)| (key.clone(), Some(value.clone()))).collect()).await?;
        if read_range(client, &rest, PAGE_ROWS).await? != page {
            return Err(StoreError::Io("the copy differs from the store, so nothing was moved".into()));
        }
        (rest, count) = (rest.past(&last), count + page.len());
    }
    let mut transaction = file.begin().await;
    transaction.put(MOVED_KEY, &name);
    transaction.commit().await?;
    client.batch_execute("COMMIT").await?;
    file.close().await.map(|()| Some(count))
}
