//! Prepaid balances, the keys that spend them, and wallets' credits.

use std::sync::Arc;

use parking_lot::RwLock;
use tollmesh_core::digest::{Digest, FastMap};
use tollmesh_core::ledger::{EntryKind, Labels, LedgerAccount, Position, Total};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Account, Asset};
use tollmesh_core::run::RunId;

use super::context::{Context, TO_DRAIN, drain_mark};
use crate::backend::{BalanceKey, Change, Edit, EntryQuery, EntryScope, KeyQuery, News};
use crate::error::JournalError;

/// This table never has a row. Deleting a key's digest from it tells other coordinators that the key is closed.
const CLOSED: &str = "balances.closed";
const CACHED_KEYS_MAX: usize = 50_000;

#[derive(Clone)]
pub struct Balances {
    context: Arc<Context>,
    cache: Arc<RwLock<KeyCache>>,
}

/// Open keys by their digests. The store checks again, with each debit, that a key is open.
#[derive(Default)]
struct KeyCache {
    keys: FastMap<Digest, Arc<BalanceKey>>,
    /// Counts the times that keys were forgotten, so that a read from before then is not cached.
    generation: u64,
}

impl KeyCache {
    fn forget(&mut self, digest: Option<Digest>) {
        self.generation += 1;
        match digest {
            Some(digest) => drop(self.keys.remove(&digest)),
            None => self.keys.clear(),
        }
    }
}

impl Balances {
    pub(super) fn new(context: Arc<Context>) -> Self {
        let cache = Arc::<RwLock<KeyCache>>::default();
        let followed = cache.clone();
        context.store.cluster().followers.write().push(Box::new(move |news| match news {
            News::Record { table: CLOSED, key, .. } => {
                followed.write().forget(key.try_into().ok().map(Digest))
            }
            News::Everything => followed.write().forget(None),
            _ => {}
        }));
        Self { context, cache }
    }

    /// The open key that has this digest.
    pub async fn key(&self, digest: Digest) -> Result<Option<Arc<BalanceKey>>, JournalError> {
        let generation = {
            let cache = self.cache.read();
            if let Some(key) = cache.keys.get(&digest) {
                return Ok(Some(key.clone()));
            }
            cache.generation
        };
        let key = self
            .context
            .store
            .keys(KeyQuery::Digest(digest))
            .await?
            .pop()
            .filter(|key| !key.is_closed)
            .map(Arc::new);
        let mut cache = self.cache.write();
        if cache.keys.len() >= CACHED_KEYS_MAX {
            cache.keys.clear();
        }
        if let Some(key) = key.clone().filter(|_| cache.generation == generation) {
            cache.keys.insert(digest, key);
        }
        Ok(key)
    }

    /// The key that this balance was bought with, whether or not it is closed.
    pub async fn get(&self, balance: RunId) -> Result<Option<BalanceKey>, JournalError> {
        Ok(self.context.store.keys(KeyQuery::Id(balance)).await?.pop().filter(|key| key.balance == balance))
    }

    /// What is left in the key's balance.
    pub async fn left(&self, key: &BalanceKey) -> Result<Amount, JournalError> {
        self.amount(&key.buyer.asset, LedgerAccount::Balance(key.balance)).await
    }

    /// The open balances, with what is left in each.
    pub async fn list(&self) -> Result<Vec<(BalanceKey, Amount)>, JournalError> {
        let (keys, sums) =
            (self.context.store.keys(KeyQuery::Open).await?, self.context.store.totals("balance:").await?);
        let left = |key: &BalanceKey| {
            sums.amount(&key.buyer.asset, &Total::Account(LedgerAccount::Balance(key.balance)))
        };
        Ok(keys
            .into_iter()
            .filter(|key| key.id == key.balance)
            .map(|key| (left(&key), key))
            .map(|(left, key)| (key, left))
            .collect())
    }

    pub async fn credit(&self, wallet: &Account) -> Result<Amount, JournalError> {
        self.amount(&wallet.asset, LedgerAccount::Credit(wallet.address.clone())).await
    }

    /// Every wallet that has credit.
    pub async fn credits(&self) -> Result<Vec<(Account, Amount)>, JournalError> {
        let sums = self.context.store.totals("credit:").await?;
        let credits = sums.iter().filter_map(|(asset, total, sum)| match total {
            Total::Account(LedgerAccount::Credit(address)) => {
                Some((Account { address: address.clone(), asset: asset.clone() }, Amount::at_least_zero(sum)))
            }
            _ => None,
        });
        Ok(credits.collect())
    }

    async fn amount(&self, asset: &Asset, account: LedgerAccount) -> Result<Amount, JournalError> {
        self.context.store.total(asset, &Total::Account(account)).await.map(Amount::at_least_zero)
    }

    /// Makes a trial balance, which can only be spent. `digest` is that of its key.
    pub async fn grant(&self, asset: Asset, amount: Amount, digest: Digest) -> Result<RunId, JournalError> {
        let (id, labels) = (self.context.store.next_id().await?, Labels::of_asset(asset));
        let key = BalanceKey { id, digest, balance: id, buyer: labels.payer.clone(), is_closed: false };
        let entry = self.context.entry(
            EntryKind::Grant,
            (LedgerAccount::Grants, LedgerAccount::Balance(id)),
            amount,
            labels,
        );
        self.context
            .store
            .submit(Change { entries: vec![entry], keys: vec![key], ..Change::default() })
            .await
            .map(|()| id)
    }

    /// Ends a balance's key, and turns what is left into its buyer's credit. Returns that amount, or `None` if the
    /// balance was closed already.
    pub async fn close(&self, key: &BalanceKey) -> Result<Option<Amount>, JournalError> {
        let edits = vec![drain_mark(key.balance), Edit::delete(CLOSED, key.digest.0).announced()];
        let keys = vec![BalanceKey { is_closed: true, ..key.clone() }];
        let left = self.left(key).await?;
        // If no debit comes between, the money goes in the same commit, and no other task's drain can take it first.
        let withdrawal = self.withdrawal(key, left).into_iter().collect();
        let close = |entries| Change {
            entries,
            edits: edits.clone(),
            keys: keys.clone(),
            spends_key: Some(key.id),
            ..Change::default()
        };
        let store = &self.context.store;
        let closing = async {
            match store.submit(close(withdrawal)).was_applied().await? {
                true => Ok::<_, JournalError>(Some(left)),
                false => Ok(store.submit(close(Vec::new())).was_applied().await?.then_some(Amount::ZERO)),
            }
        };
        let closed = closing.await;
        self.cache.write().forget(Some(key.digest));
        match closed? {
            Some(withdrawn) => Ok(Some(withdrawn.plus(self.drain(key).await?))),
            None => Ok(None),
        }
    }

    /// Closes the balances that a wallet bought and never used, as when their keys never arrived.
    /// Returns how many there were, and what became credit.
    pub async fn recover(&self, wallet: &Account) -> Result<(usize, Amount), JournalError> {
        let (store, mut count, mut credited) = (&self.context.store, 0, Amount::ZERO);
        for key in store.keys(KeyQuery::Buyer(&wallet.address)).await? {
            if key.id != key.balance || *key.buyer != *wallet {
                continue;
            }
            let query = EntryQuery {
                scope: EntryScope::Balance(key.balance),
                range: Position::default()..Position::END,
                is_newest_first: true,
                limit: 2,
            };
            // A balance of format 1 begins with an opening entry, and nothing says whether it was used before that.
            if let [entry] = &store.entries(query).await?[..]
                && entry.kind == EntryKind::Deposit
                && let Some(amount) = self.close(&key).await?
            {
                (count, credited) = (count + 1, credited.plus(amount));
            }
        }
        Ok((count, credited))
    }

    fn withdrawal(&self, key: &BalanceKey, amount: Amount) -> Option<tollmesh_core::ledger::Entry> {
        let to = if key.is_grant() {
            LedgerAccount::Grants
        } else {
            LedgerAccount::Credit(key.buyer.address.clone())
        };
        let labels = Labels::of_payer(key.buyer.clone());
        (amount != Amount::ZERO).then(|| {
            self.context.entry(
                EntryKind::Withdrawal,
                (LedgerAccount::Balance(key.balance), to),
                amount,
                labels,
            )
        })
    }

    /// Empties a closed balance, and returns what it took.
    async fn drain(&self, key: &BalanceKey) -> Result<Amount, JournalError> {
        loop {
            let left = self.left(key).await?;
            let Some(entry) = self.withdrawal(key, left) else { return Ok(left) };
            if self
                .context
                .store
                .submit(Change { entries: vec![entry], ..Change::default() })
                .was_applied()
                .await?
            {
                return Ok(left);
            }
        }
    }

    /// A run that was under way when its balance closed may refund to it. Each refund leaves a mark, and this moves
    /// the money on to the buyer's credit.
    pub async fn drain_closed(&self) -> Result<(), JournalError> {
        for (id, mark) in self.context.store.records(TO_DRAIN, &[]).await? {
            let balance = RunId(id.as_slice().try_into().map(u64::from_be_bytes).unwrap_or_default());
            if let Some(key) = self.get(balance).await?.filter(|key| key.is_closed) {
                self.drain(&key).await?;
            }
            self.context
                .store
                .submit_unawaited(Change::of_edits(vec![Edit::delete(TO_DRAIN, id).only_if(Some(mark))]));
        }
        Ok(())
    }
}
