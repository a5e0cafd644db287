//! A balance's keys with limits: making, listing and revoking them. `Runs::begin` holds each to its limit.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tollmesh_core::digest::Digest;
use tollmesh_core::ledger::Total;
use tollmesh_core::money::Amount;
use tollmesh_core::run::RunId;

use super::context::{Context, id_key};
use super::key_cache::KeyCache;
use crate::backend::{BalanceKey, Change, Edit, KeyLimit, KeyQuery};
use crate::codec::{decode, encode};
use crate::error::JournalError;

/// By balance, its [`KeyList`].
const KEY_LISTS: &str = "balances.keys";
const OPEN_KEYS_MAX: usize = 100;
/// A revoked key keeps a small row, so this bounds how fast one balance can add those.
const KEYS_A_DAY_MAX: u32 = 1000;

#[derive(Clone)]
pub struct LimitedKeys {
    pub(super) context: Arc<Context>,
    pub(super) cache: KeyCache,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CreateKeyError {
    #[error("the balance is closed")]
    BalanceClosed,
    #[error("a balance has at most {OPEN_KEYS_MAX} keys with limits; revoke one first")]
    TooMany,
    #[error("a balance can make at most {KEYS_A_DAY_MAX} keys a day")]
    TooManyToday,
    #[error(transparent)]
    Journal(#[from] JournalError),
}

/// Where a key stands in its current period. What its unfinished runs hold counts as spent.
#[derive(Clone, Copy)]
pub struct KeyUsage {
    pub spent: Amount,
    pub left: Amount,
}

/// A balance's open keys with limits. Whatever makes or closes one rewrites this list, on condition that it has not
/// changed. So a key cannot be made while its balance closes, and outlive it.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct KeyList {
    open: Vec<RunId>,
    /// The last day on which keys were made, and how many.
    made: (u32, u32),
    #[serde(skip)]
    row: Option<Bytes>,
}

impl KeyList {
    pub async fn read(context: &Context, balance: RunId) -> Result<Self, JournalError> {
        let row = context.store.record(KEY_LISTS, &id_key(balance)).await?;
        let list = row.as_ref().map_or(Ok(Self::default()), |row| decode("a balance's keys", row))?;
        Ok(Self { row, ..list })
    }

    pub fn was_ever_used(&self) -> bool {
        self.row.is_some()
    }

    pub async fn keys(&self, context: &Context) -> Result<Vec<BalanceKey>, JournalError> {
        let mut keys = Vec::new();
        for id in &self.open {
            keys.extend(context.store.keys(KeyQuery::Id(*id)).await?);
        }
        Ok(keys)
    }

    fn rewrite(&self, balance: RunId) -> Edit {
        Edit::put(KEY_LISTS, id_key(balance), encode(self)).only_if(self.row.clone())
    }

    pub fn delete(&self, balance: RunId) -> Edit {
        Edit::delete(KEY_LISTS, id_key(balance)).only_if(self.row.clone())
    }
}

/// `None` for a key that has no limit.
pub(super) async fn usage(context: &Context, key: &BalanceKey) -> Result<Option<KeyUsage>, JournalError> {
    let (Some(limit), asset) = (&key.limit, &key.buyer.asset) else { return Ok(None) };
    let total = Total::KeySpent(key.id, limit.period(context.store.now()).start);
    let spent = Amount::at_least_zero(-context.store.total(asset, &total).await?);
    Ok(Some(KeyUsage { spent, left: limit.amount(context.rate(asset)).saturating_minus(spent) }))
}

impl LimitedKeys {
    /// `owner` is the balance's own key, and `digest` that of the new key's secret.
    pub async fn create(
        &self,
        owner: &BalanceKey,
        digest: Digest,
        limit: KeyLimit,
    ) -> Result<BalanceKey, CreateKeyError> {
        let (store, today) = (&self.context.store, limit.created_at.day());
        let key =
            BalanceKey { id: store.next_id().await?, digest, limit: Some(Box::new(limit)), ..owner.clone() };
        loop {
            let mut list = KeyList::read(&self.context, owner.balance).await?;
            list.open.push(key.id);
            list.made = if list.made.0 < today { (today, 1) } else { (list.made.0, list.made.1 + 1) };
            if list.open.len() > OPEN_KEYS_MAX {
                return Err(CreateKeyError::TooMany);
            } else if list.made.1 > KEYS_A_DAY_MAX {
                return Err(CreateKeyError::TooManyToday);
            }
            let change = Change {
                keys: vec![key.clone()],
                spends_key: Some(owner.id),
                ..Change::of_edits(vec![list.rewrite(owner.balance)])
            };
            if store.submit(change).was_applied().await? {
                return Ok(key);
            } else if self.get(owner.id).await?.is_none_or(|owner| owner.is_closed) {
                return Err(CreateKeyError::BalanceClosed);
            }
        }
    }

    /// Any key, whether or not it is closed.
    pub async fn get(&self, id: RunId) -> Result<Option<BalanceKey>, JournalError> {
        Ok(self.context.store.keys(KeyQuery::Id(id)).await?.pop())
    }

    /// The open ones, oldest first.
    pub async fn list(&self, balance: RunId) -> Result<Vec<BalanceKey>, JournalError> {
        KeyList::read(&self.context, balance).await?.keys(&self.context).await
    }

    /// `None` for a key that has no limit.
    pub async fn usage(&self, key: &BalanceKey) -> Result<Option<KeyUsage>, JournalError> {
        usage(&self.context, key).await
    }

    /// Returns the key as it was, or `None` if this balance has no such open key. Its runs under way still finish.
    pub async fn revoke(&self, balance: RunId, id: RunId) -> Result<Option<BalanceKey>, JournalError> {
        loop {
            let mut list = KeyList::read(&self.context, balance).await?;
            let Some(place) = list.open.iter().position(|open| *open == id) else { return Ok(None) };
            list.open.remove(place);
            let mut keys = self.context.store.keys(KeyQuery::Id(id)).await?;
            if self.cache.close(&keys, Change::of_edits(vec![list.rewrite(balance)])).await? {
                return Ok(keys.pop());
            }
        }
    }
}
