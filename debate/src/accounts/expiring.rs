//! Small values that a dialect keeps for an account under a name, until they expire. AI Council's session
//! history and idempotency keys are kept here.
//!
//! Nothing is kept for callers without an account. A gateway's buyers all share one key, so they would see
//! each other's values.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::jobs::Job;
use crate::clock::Clock;
use crate::ids::{fingerprint, random_hex};
use crate::record::Owner;
use crate::store::{KeyRange, ReadRows, Store, StoreError, sortable_number};

fn rows(owner: &Owner, name: &str) -> Option<String> {
    let Owner::Account(account) = owner else { return None };
    Some(format!("memo/{account}/{}/", fingerprint(name)))
}

pub struct ExpiringValues {
    pub(super) store: Store,
    pub(super) clock: Clock,
}

impl ExpiringValues {
    /// Adds a value under `name`, and schedules its deletion after `ttl`.
    pub async fn append(
        &self,
        owner: &Owner,
        name: &str,
        value: &(impl Serialize + Sync),
        ttl: Duration,
    ) -> Result<(), StoreError> {
        let Some(rows) = rows(owner, name) else { return Ok(()) };
        let (mut transaction, now) = (self.store.begin().await, self.clock.now());
        let row = format!("{rows}{}/{}", sortable_number(now.millis()), random_hex::<4>());
        transaction.put(&row, value);
        Job::DeleteRows(vec![row]).schedule(&mut transaction, now + ttl);
        transaction.commit().await
    }

    /// Returns the last `max` values under `name`, oldest first.
    pub async fn latest<T: DeserializeOwned>(
        &self,
        owner: &Owner,
        name: &str,
        max: usize,
    ) -> Result<Vec<T>, StoreError> {
        let Some(rows) = rows(owner, name) else { return Ok(Vec::new()) };
        let mut values = self.store.values(&KeyRange::under(rows).backwards(), max).await?;
        values.reverse();
        Ok(values)
    }
}
