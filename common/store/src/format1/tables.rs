//! The ordered tables that a journal of format 1 consists of.

use bytes::Bytes;

use crate::error::JournalError;

type Visit<'a> = &'a mut dyn FnMut(&[u8], Bytes) -> Result<(), JournalError>;

pub(crate) const LOG: &str = "journal.log";

pub(crate) type Rows = Vec<(Vec<u8>, Bytes)>;

/// Its methods block.
pub(crate) trait Tables: Send + Sync {
    fn names(&self) -> Result<Vec<String>, JournalError>;

    /// Up to `limit` rows in the order of their keys, starting at `from`.
    fn page(&self, table: &str, from: &[u8], limit: usize) -> Result<Rows, JournalError>;

    fn get(&self, table: &str, key: &[u8]) -> Result<Option<Bytes>, JournalError> {
        Ok(self.page(table, key, 1)?.pop().filter(|(found, _)| found == key).map(|(_, value)| value))
    }

    fn walk(&self, table: &str, visit: Visit<'_>) -> Result<(), JournalError> {
        let mut from = Vec::new();
        loop {
            let page = self.page(table, &from, 256)?;
            let Some((last, _)) = page.last() else { return Ok(()) };
            from = [last, &[0][..]].concat();
            page.into_iter().try_for_each(|(key, value)| visit(&key, value))?;
        }
    }
}
