//! Each account's ledger: the debits for debates, the operator's adjustments, and purchases of credit.
//!
//! A balance changes only in the transaction that adds its entry, so the entries always add up to the
//! balance.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tollmesh_core::time::Timestamp;

use super::balance::BalanceState;
use super::checkout::{Checkout, GatewayUrl};
use super::jobs::JobSignal;
use super::refill;
use crate::clock::Clock;
use crate::error::{ApiError, Resource};
use crate::ids::new_id;
use crate::money::Micros;
use crate::store::{KeyRange, ReadRows, Store, StoreError, Transaction, sortable_number};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EntryKind {
    Debit,
    /// An adjustment by the operator, which may go up or down.
    Credit,
    /// A paid checkout.
    Topup,
}

/// One change to a balance. An entry is never edited: a correction is a new entry.
#[derive(Serialize, Deserialize)]
pub struct Entry {
    pub id: String,
    pub kind: EntryKind,
    pub before: Micros,
    pub after: Micros,
    pub description: String,
    pub debate: Option<String>,
    pub created_at: Timestamp,
}

impl Entry {
    fn new(kind: EntryKind, before: Micros, after: Micros, description: String, now: Timestamp) -> Self {
        Self { id: new_id(), kind, before, after, description, debate: None, created_at: now }
    }
}

fn entry_row(account: &str, number: u64) -> String {
    format!("entry/{account}/{}", sortable_number(number))
}

/// Returns a page of an account's entries, newest first, and how many there are in all.
pub async fn entries(
    store: &impl ReadRows,
    account: &str,
    skip: u64,
    limit: usize,
) -> Result<(Vec<Entry>, u64), StoreError> {
    let total = BalanceState::read(store, account).await?.entries;
    let range = KeyRange::between(entry_row(account, 0), entry_row(account, total.saturating_sub(skip)));
    Ok((store.values(&range.backwards(), limit).await?, total))
}

/// Adds an entry, applies it to `state`, and starts an auto-refill if one is due. The caller must write
/// `state` in the same transaction.
async fn post(
    transaction: &mut Transaction,
    account: &str,
    state: &mut BalanceState,
    entry: Entry,
) -> Result<(), StoreError> {
    transaction.put(entry_row(account, state.entries), &entry);
    (state.balance, state.entries) = (entry.after, state.entries + 1);
    refill::on_balance_change(transaction, account, entry.before, entry.after, entry.created_at).await
}

/// Posts the charge for a debate, or for a model call outside one. The caller must write `state` in the same
/// transaction.
pub(super) async fn debit(
    transaction: &mut Transaction,
    account: &str,
    state: &mut BalanceState,
    amount: Micros,
    description: String,
    debate: Option<String>,
    now: Timestamp,
) -> Result<(), StoreError> {
    if amount == Micros::ZERO {
        return Ok(());
    }
    let after = state.balance.minus(amount).expect("a debit is within its reservation");
    let entry = Entry::new(EntryKind::Debit, state.balance, after, description, now);
    post(transaction, account, state, Entry { debate, ..entry }).await
}

/// Makes the changes to a balance that do not come from a debate.
pub struct Ledger {
    pub(super) store: Store,
    pub(super) clock: Clock,
    pub(super) gateway_url: Arc<GatewayUrl>,
    pub(super) job_signal: JobSignal,
}

impl Ledger {
    /// Adds to a balance, or deducts from it, for the operator. What running debates have reserved cannot be
    /// deducted.
    pub(super) async fn adjust(
        &self,
        account: &str,
        amount: Micros,
        is_deduction: bool,
        note: String,
    ) -> Result<(), ApiError> {
        let mut transaction = self.store.begin().await;
        let mut state = BalanceState::read(&transaction, account).await?;
        let after = if is_deduction {
            let too_much = || ApiError::Conflict(format!("only ${} is available", state.available()));
            state.available().minus(amount).ok_or_else(too_much)? + state.reserved
        } else {
            state.balance + amount
        };
        let entry = Entry::new(EntryKind::Credit, state.balance, after, note, self.clock.now());
        post(&mut transaction, account, &mut state, entry).await?;
        state.write(&mut transaction, account);
        transaction.commit().await?;
        self.job_signal.notify_one();
        Ok(())
    }

    /// Starts a purchase of credit. Returns its checkout, and the URL at which to pay for it.
    pub async fn create_checkout(
        &self,
        account: &str,
        amount: Micros,
    ) -> Result<(Checkout, String), ApiError> {
        let mut transaction = self.store.begin().await;
        let checkout = Checkout::create(&mut transaction, account, amount, false, self.clock.now());
        let pay_url = self.gateway_url.pay_url(&checkout)?;
        transaction.commit().await?;
        Ok((checkout, pay_url))
    }

    /// Credits a checkout, when a gateway reports that its `run` was paid `amount` for it.
    ///
    /// The gateway repeats this call until it gets an answer, and returns the money to its payer if the
    /// answer is an error. So a repeat of the run that was credited must succeed, and any other run must be
    /// refused.
    pub async fn confirm_checkout(
        &self,
        id: &str,
        run: &str,
        amount: Option<Micros>,
    ) -> Result<Checkout, ApiError> {
        let mut transaction = self.store.begin().await;
        let mut checkout: Checkout =
            transaction.get(&Checkout::row(id)).await?.ok_or(ApiError::NotFound(Resource::Checkout))?;
        let answer = match checkout.paid_by.as_deref() {
            Some(paid_by) if paid_by == run => Ok(()),
            Some(_) => Err(ApiError::Conflict("This checkout is already paid".into())),
            None if amount != Some(checkout.amount) => {
                Err(ApiError::invalid("usd", format!("must be this checkout's amount, {}", checkout.amount)))
            }
            None => {
                checkout.paid_by = Some(run.to_owned());
                transaction.put(Checkout::row(id), &checkout);
                let mut state = BalanceState::read(&transaction, &checkout.account).await?;
                let what = if checkout.is_refill { "Auto-refill" } else { "Checkout" };
                let after = state.balance + checkout.amount;
                let entry = Entry::new(
                    EntryKind::Topup,
                    state.balance,
                    after,
                    format!("{what} {id}"),
                    self.clock.now(),
                );
                post(&mut transaction, &checkout.account, &mut state, entry).await?;
                state.write(&mut transaction, &checkout.account);
                Ok(())
            }
        };
        transaction.commit().await?;
        answer.map(|()| checkout)
    }
}
