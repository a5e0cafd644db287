//! Small things that a dialect keeps for an account, under a name, for a time. Other callers keep none:
//! a gateway's buyers all share one key.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::upkeep::Job;
use super::{Accounts, fingerprint, random_hex};
use crate::record::Owner;
use crate::store::{Read, Span, StoreError, ordinal};

fn rows(owner: &Owner, name: &str) -> Option<String> {
    let Owner::Account(account) = owner else { return None };
    Some(format!("memo/{account}/{}/", fingerprint(name)))
}

impl Accounts {
    pub async fn remember(
        &self,
        owner: &Owner,
        name: &str,
        memo: &(impl Serialize + Sync),
        life: Duration,
    ) -> Result<(), StoreError> {
        let Some(rows) = rows(owner, name) else { return Ok(()) };
        let (mut change, now) = (self.store.begin().await, self.now());
        let row = format!("{rows}{}/{}", ordinal(now.millis()), random_hex::<4>());
        change.put(&row, memo);
        Job::Forget(vec![row]).schedule(&mut change, now + life);
        change.commit().await
    }

    /// The last `most` of that name, oldest first.
    pub async fn recall<T: DeserializeOwned>(
        &self,
        owner: &Owner,
        name: &str,
        most: usize,
    ) -> Result<Vec<T>, StoreError> {
        let Some(rows) = rows(owner, name) else { return Ok(Vec::new()) };
        let mut memos = self.store.values(&Span::under(rows).backwards(), most).await?;
        memos.reverse();
        Ok(memos)
    }
}
