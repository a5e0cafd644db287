//! Named locks among members. One lasts as long as its holder's lease, so a frozen holder loses it.

use std::time::Duration;

use crate::JournalError;
use crate::disk::Edit;
use crate::journal::Journal;

const LOCKS: &str = "journal.locks";
const POLL_INTERVAL: Duration = Duration::from_millis(25);

#[must_use]
pub struct Lock {
    journal: Journal,
    name: &'static str,
    term: u32,
}

impl Journal {
    /// Keeps out other coordinators only: the caller keeps out its own tasks, and bounds the wait.
    pub async fn lock(&self, name: &'static str) -> Result<Lock, JournalError> {
        loop {
            if let Some(lock) = self.in_turn(None, || self.try_lock(name)).await?? {
                return self.refresh().await.map(|()| lock);
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    fn try_lock(&self, name: &'static str) -> Result<Option<Lock>, JournalError> {
        let holder = self.records().read(LOCKS, name.as_bytes())?;
        let holder = holder.and_then(|holder| Some(u64::from_be_bytes(holder[..].try_into().ok()?)));
        let mut books = self.books()?;
        if let Some(sharing) = &books.sharing {
            if holder.is_some_and(|holder| holder != sharing.me && sharing.members.contains_key(&holder)) {
                return Ok(None);
            }
            let edit = Edit::put(LOCKS, name, sharing.me.to_be_bytes().to_vec());
            books.stage([edit]);
        }
        Ok(Some(Lock { journal: self.clone(), name, term: books.term }))
    }
}

impl Lock {
    /// Drops `work` if the lock is lost.
    pub async fn guard<T>(&self, work: impl Future<Output = T>) -> Result<T, JournalError> {
        self.journal.in_term(self.term, work).await
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if let (Some(cluster), Ok(mut books)) = (&self.journal.0.cluster, self.journal.books_of(self.term)) {
            books.stage([Edit::delete(LOCKS, self.name)]);
            cluster.wake();
        }
    }
}
