//! The backend that keeps the store in one redb file. redb syncs each commit to disk.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::panic::catch_unwind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::RwLock;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::backend::{Backend, Edits, Rows};
use super::error::StoreError;
use super::key_range::KeyRange;

const TABLE: TableDefinition<&str, &[u8]> = TableDefinition::new("rows");
/// redb's own cache can be small, because the operating system also caches the file.
const CACHE_BYTES: usize = 16 << 20;
/// A read of more rows runs on a blocking thread, so that it does not hold up other requests.
const INLINE_ROWS_MAX: usize = 256;

#[derive(Clone)]
pub struct FileBackend {
    /// It is `None` once it has been closed.
    database: Arc<RwLock<Option<Database>>>,
    path: Arc<Path>,
}

fn store_error(error: impl Into<redb::Error>) -> StoreError {
    match error.into() {
        redb::Error::Corrupted(why) => StoreError::Damaged(why),
        other => StoreError::Io(other.to_string()),
    }
}

/// Creates an empty store under another name and then renames it, so that a crash leaves a whole store or
/// none.
fn create(path: &Path) -> Result<(), redb::Error> {
    let draft = path.with_extension("new");
    File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    let database = Database::create(&draft)?;
    write(&database, &Edits::new())?;
    database.close()?;
    replace(&draft, path)
}

/// Renames a file, durably.
fn replace(draft: &Path, path: &Path) -> Result<(), redb::Error> {
    fs::rename(draft, path)?;
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    Ok(File::open(folder)?.sync_all()?)
}

fn write(database: &Database, edits: &Edits) -> Result<(), redb::Error> {
    let transaction = database.begin_write()?;
    let mut table = transaction.open_table(TABLE)?;
    for (key, value) in edits {
        match value {
            Some(value) => table.insert(key.as_str(), &value[..])?,
            None => table.remove(key.as_str())?,
        };
    }
    drop(table);
    Ok(transaction.commit()?)
}

fn read_range(database: &Database, range: &KeyRange, limit: usize) -> Result<Rows, redb::Error> {
    let table = database.begin_read()?.open_table(TABLE)?;
    let mut rows = table.range(range.start.as_str()..range.end.as_str())?;
    let rows = std::iter::from_fn(|| if range.is_backwards { rows.next_back() } else { rows.next() });
    let owned = rows
        .take(limit)
        .map(|row| row.map(|(key, value)| (key.value().to_owned(), Bytes::copy_from_slice(value.value()))));
    Ok(owned.collect::<Result<_, _>>()?)
}

impl FileBackend {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        if !path.try_exists().map_err(store_error)? {
            create(path).map_err(store_error)?;
        }
        // redb can panic on a damaged file.
        let database = catch_unwind(|| {
            Database::builder().set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true).open(path)
        })
        .map_err(|_| StoreError::Damaged("its pages make no sense".into()))?;
        Ok(Self { database: Arc::new(RwLock::new(Some(database.map_err(store_error)?))), path: path.into() })
    }

    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T, redb::Error>) -> Result<T, StoreError> {
        work(self.database.read().as_ref().ok_or_else(|| StoreError::Io("it is closed".into()))?)
            .map_err(store_error)
    }

    async fn with_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, redb::Error> + Send + 'static,
    ) -> Result<T, StoreError> {
        let backend = self.clone();
        let done = tokio::task::spawn_blocking(move || backend.with(work)).await;
        done.unwrap_or_else(|error| Err(StoreError::Io(error.to_string())))
    }
}

#[async_trait]
impl Backend for FileBackend {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, StoreError> {
        self.with(|database| {
            let table = database.begin_read()?.open_table(TABLE)?;
            Ok(table.get(key)?.map(|value| Bytes::copy_from_slice(value.value())))
        })
    }

    async fn range(&self, range: &KeyRange, limit: usize) -> Result<Rows, StoreError> {
        if limit <= INLINE_ROWS_MAX {
            return self.with(|database| read_range(database, range, limit));
        }
        let range = range.clone();
        self.with_blocking(move |database| read_range(database, &range, limit)).await
    }

    async fn write(&self, edits: Arc<Edits>) -> Result<(), StoreError> {
        self.with_blocking(move |database| write(database, &edits)).await
    }

    async fn copy_to(&self, path: PathBuf) -> Result<(), StoreError> {
        self.with_blocking(move |database| {
            // A backup whose command was interrupted may still be writing to the old file.
            let _ = std::fs::remove_file(&path);
            File::options().write(true).create_new(true).mode(0o600).open(&path)?;
            let copy = Database::builder().set_cache_size(CACHE_BYTES).create(&path)?;
            let transaction = copy.begin_write()?;
            let (from, mut to) = (database.begin_read()?.open_table(TABLE)?, transaction.open_table(TABLE)?);
            for row in from.iter()? {
                let (key, value) = row?;
                to.insert(key.value(), value.value())?;
            }
            drop(to);
            transaction.commit()?;
            Ok(copy.close()?)
        })
        .await
    }

    async fn scrub(&self) -> Result<(), StoreError> {
        // redb keeps freed pages as they are until it reuses them, so only a new file is sure to have none.
        let draft = self.path.with_extension("new");
        self.copy_to(draft.clone()).await?;
        self.close().await?;
        replace(&draft, &self.path).map_err(store_error)?;
        *self.database.write() = Self::open(&self.path)?.database.write().take();
        Ok(())
    }

    async fn close(&self) -> Result<(), StoreError> {
        self.database.write().take().map_or(Ok(()), |database| database.close().map_err(store_error))
    }
}
