//! Moving an embedded journal into a database, so that at no moment both can spend.
//!
//! The copy is made and checked in one transaction. Before that commits, the file is marked with the
//! database that it is going to, and from then on opens only to finish this same move.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use tollmesh_core::payment::{Asset, MoneyKind};

use super::Sharing;
use super::sql::{BEGIN, Logged, Sql, is_archived};
use crate::disk::{Disk, Edit, FileDisk, LOG};
use crate::journal::identity::{Identity, MOVED};
use crate::journal::table::META;
use crate::journal::{Audit, log};
use crate::postgres::{Database, DatabaseUrl};
use crate::{JournalError, encode};

pub struct Moved {
    /// False if an earlier move had done it all.
    pub is_new: bool,
    pub runs: usize,
    pub totals: BTreeMap<Asset, Audit>,
}

/// The caller keeps other processes off the file at `path`.
pub async fn move_to(path: &Path, kind: MoneyKind, url: &DatabaseUrl) -> Result<Moved, JournalError> {
    let refused = |why: &str| Err(JournalError::Refused(why.to_owned()));
    let disk = Arc::new(FileDisk::open(path)?);
    Identity::read(&*disk, kind)?;
    let books = log::replay(&*disk, None)?;
    let mut moved = Moved { is_new: false, runs: books.runs.len(), totals: books.audit() };
    if !moved.totals.values().all(Audit::is_balanced) {
        return Err(JournalError::Damaged("its books do not balance".into()));
    }

    let sql = Sql::prepare(Database::new(url.clone())?.connect(|_| {}).await?).await?;
    let home = sql.home().await?;
    sql.run(&format!("SET idle_in_transaction_session_timeout = 0; {BEGIN}")).await?;
    let marked = disk.get(META, MOVED)?;
    if marked.as_ref().is_some_and(|marked| marked != home.as_bytes()) {
        return refused("the journal was already moved, to another database");
    }
    if let Some(identity) = sql.record(META, b"identity").await? {
        let is_ours = marked.is_some() && disk.get(META, b"identity")?.is_some_and(|ours| ours == identity);
        return if is_ours { Ok(moved) } else { refused("the database already holds a journal") };
    }

    let archived = copy(&disk, &sql).await?;
    let copied = log::replay(&sql.snapshot().await?, Some(Sharing::default()))?;
    if (copied.runs.len(), &copied.audit(), sql.count_archived().await?)
        != (moved.runs, &moved.totals, archived)
    {
        return Err(JournalError::Io(
            "the copy's totals differ from the journal's, so nothing was moved".into(),
        ));
    }
    disk.accept()?;
    disk.write(&[Edit::put(META, MOVED, home)])?;
    sql.run("COMMIT").await?;
    moved.is_new = true;
    Ok(moved)
}

/// Returns how many rows went to the archive.
async fn copy(disk: &FileDisk, sql: &Sql) -> Result<u64, JournalError> {
    let mut archived = 0;
    for table in disk.tables()? {
        let mut from = Vec::new();
        // Few at a time, since a row can be a whole reply.
        while let page = disk.page(&table, &from, 64)?
            && let Some((last, _)) = page.last()
        {
            from = [last, &[0][..]].concat();
            archived += if is_archived(&table) { page.len() as u64 } else { 0 };
            let mut edits = Vec::new();
            for (key, value) in page.into_iter().filter(|(key, _)| (&*table, &**key) != (META, MOVED)) {
                match key.as_slice().try_into().map(u64::from_be_bytes) {
                    Ok(number) if table == LOG => {
                        sql.append(&Logged { number, rows: value.into(), edits: encode(&edits) }).await?
                    }
                    _ => edits.push(Edit::put(&table, key, value)),
                }
            }
            sql.write(&edits).await?;
        }
    }
    Ok(archived)
}
