//! Prepaid balances, the keys that spend them, and wallets' credits.

use std::sync::Arc;

use tollmesh_core::digest::Digest;
use tollmesh_core::ledger::{EntryKind, Labels, LedgerAccount, Position, Total};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Account, Asset};
use tollmesh_core::run::RunId;

use super::context::{Context, DEPOSIT_FEES, TO_DRAIN, drain_mark, id_key};
use super::key_cache::KeyCache;
use super::keys::KeyList;
use crate::backend::{BalanceKey, Change, Edit, EntryQuery, EntryScope, KeyQuery};
use crate::codec::{decode, encode};
use crate::error::JournalError;

#[derive(Clone)]
pub struct Balances {
    pub(super) context: Arc<Context>,
    pub(super) cache: KeyCache,
}

impl Balances {
    /// The open key that has this digest.
    pub async fn key(&self, digest: Digest) -> Result<Option<Arc<BalanceKey>>, JournalError> {
        self.cache.get(digest).await
    }

    /// The key that this balance was bought with, whether or not it is closed.
    pub async fn get(&self, balance: RunId) -> Result<Option<BalanceKey>, JournalError> {
        Ok(self.context.store.keys(KeyQuery::Id(balance)).await?.pop().filter(|key| key.balance == balance))
    }

    /// What is left in the key's balance, including what is still clearing.
    pub async fn left(&self, key: &BalanceKey) -> Result<Amount, JournalError> {
        Ok(self.clearing(key).await?.plus(self.available(key).await?))
    }

    /// The part of it that cannot be spent until its payment is final.
    pub async fn clearing(&self, key: &BalanceKey) -> Result<Amount, JournalError> {
        self.context.amount(&key.buyer.asset, LedgerAccount::Clearing(key.balance)).await
    }

    async fn available(&self, key: &BalanceKey) -> Result<Amount, JournalError> {
        self.context.amount(&key.buyer.asset, LedgerAccount::Balance(key.balance)).await
    }

    /// The open balances, with what is left in each.
    pub async fn list(&self) -> Result<Vec<(BalanceKey, Amount)>, JournalError> {
        let (keys, sums) =
            (self.context.store.keys(KeyQuery::Open).await?, self.context.store.totals("balance:").await?);
        let clearing = self.context.store.totals("clearing:").await?;
        let left = |key: &BalanceKey| {
            let available =
                sums.amount(&key.buyer.asset, &Total::Account(LedgerAccount::Balance(key.balance)));
            available.plus(
                clearing.amount(&key.buyer.asset, &Total::Account(LedgerAccount::Clearing(key.balance))),
            )
        };
        Ok(keys
            .into_iter()
            .filter(|key| key.id == key.balance)
            .map(|key| (left(&key), key))
            .map(|(left, key)| (key, left))
            .collect())
    }

    /// The first keys of the open balances that this address bought.
    pub async fn bought_by(&self, address: &str) -> Result<Vec<BalanceKey>, JournalError> {
        let mut keys = self.context.store.keys(KeyQuery::Buyer(address)).await?;
        keys.retain(|key| key.id == key.balance);
        Ok(keys)
    }

    pub async fn credit(&self, wallet: &Account) -> Result<Amount, JournalError> {
        self.context.amount(&wallet.asset, LedgerAccount::Credit(wallet.address.clone())).await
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

    /// Makes a trial balance, which can only be spent. `digest` is that of its key.
    pub async fn grant(&self, asset: Asset, amount: Amount, digest: Digest) -> Result<RunId, JournalError> {
        let (id, labels) = (self.context.store.next_id().await?, Labels::of_asset(asset));
        let key = BalanceKey::of_balance(id, digest, labels.payer.clone());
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

    /// Ends all of a balance's keys, and turns what is left into its buyer's credit, less the fees that its charges
    /// have not covered. What is still clearing follows once it is final. Returns the whole credit, or `None` if the
    /// balance was closed already. `key` is the one that it was bought with.
    pub async fn close(&self, key: &BalanceKey) -> Result<Option<Amount>, JournalError> {
        // If no debit comes between, the money goes in the same commit, and no other task's drain can take it first.
        let (mut change, credited) = self.withdrawal(key).await?;
        loop {
            let list = KeyList::read(&self.context, key.balance).await?;
            let mut keys = list.keys(&self.context).await?;
            keys.push(key.clone());
            change.edits.extend([drain_mark(key.balance), list.delete(key.balance)]);
            if self.cache.close(&keys, Change { spends_key: Some(key.id), ..change }).await? {
                return self.drain(key).await.map(|()| Some(credited));
            } else if self.get(key.balance).await?.is_none_or(|key| key.is_closed) {
                return Ok(None);
            }
            change = Change::default();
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
            // Its only entry must be its purchase. Nothing says whether a balance of format 1 was used.
            if let [entry] = &store.entries(query).await?[..]
                && (entry.kind, entry.run) == (EntryKind::Deposit, Some(key.balance))
                && !KeyList::read(&self.context, key.balance).await?.was_ever_used()
                && let Some(amount) = self.close(&key).await?
            {
                (count, credited) = (count + 1, credited.plus(amount));
            }
        }
        Ok((count, credited))
    }

    /// The change that empties a balance of all that is available, and what its buyer gets of the whole balance.
    async fn withdrawal(&self, key: &BalanceKey) -> Result<(Change, Amount), JournalError> {
        let (available, clearing) = (self.available(key).await?, self.clearing(key).await?);
        let (mut change, mut deposited, mut fees) = (Change::default(), Amount::ZERO, Amount::ZERO);
        for (row_key, row) in self.context.store.records(DEPOSIT_FEES, &id_key(key.balance)).await? {
            let (amount, fee): (Amount, Amount) = decode("a deposit's fee", &row)?;
            (deposited, fees) = (deposited.plus(amount), fees.plus(fee));
            change.edits.push(Edit::delete(DEPOSIT_FEES, row_key).only_if(Some(row)));
        }
        let left = available.plus(clearing);
        let uncovered = fees.saturating_minus(deposited.saturating_minus(left));
        // What is not kept back now may have to be later: from money that clears, or from a charge that is refunded.
        let later = fees.saturating_minus(uncovered.min(available));
        if later != Amount::ZERO {
            let (row_key, rest) =
                ([id_key(key.balance), rand::random()].concat(), deposited.saturating_minus(available));
            change.edits.push(Edit::put(DEPOSIT_FEES, row_key, encode(&(rest, later))));
        }
        let to = if key.is_grant() {
            LedgerAccount::Grants
        } else {
            LedgerAccount::Credit(key.buyer.address.clone())
        };
        let parts = [
            (EntryKind::Fee, LedgerAccount::Revenue, uncovered.min(available)),
            (EntryKind::Withdrawal, to, available.saturating_minus(uncovered)),
        ];
        for (kind, to, amount) in parts.into_iter().filter(|(.., amount)| *amount != Amount::ZERO) {
            let accounts = (LedgerAccount::Balance(key.balance), to);
            change.entries.push(self.context.entry(
                kind,
                accounts,
                amount,
                Labels::of_payer(key.buyer.clone()),
            ));
        }
        Ok((change, left.saturating_minus(uncovered)))
    }

    /// Empties a closed balance.
    async fn drain(&self, key: &BalanceKey) -> Result<(), JournalError> {
        loop {
            let (withdrawal, _) = self.withdrawal(key).await?;
            if withdrawal.entries.is_empty() || self.context.store.submit(withdrawal).was_applied().await? {
                return Ok(());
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
