//! The balance's transactions, and buying credit. A balance changes only together with a new entry.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tollmesh_core::time::Timestamp;
use url::Url;

use super::books::Books;
use super::upkeep::Job;
use super::{Accounts, Refusal, random_hex, refill};
use crate::dollars::Micros;
use crate::record::{Record, new_id};
use crate::store::{Read, Span, StoreError, Transaction, ordinal};

pub const PURCHASE_MIN: Micros = Micros::dollars(5);
pub const PURCHASE_MAX: Micros = Micros::dollars(500);
/// Far longer than a gateway goes on trying. A later payment is refused, and credited there.
const UNPAID_FOR: Duration = Duration::from_secs(7 * 86_400);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Debit,
    /// The operator's adjustment, up or down.
    Credit,
    Topup,
}

/// Never edited: a correction is a new one.
#[derive(Serialize, Deserialize)]
pub struct Entry {
    pub id: String,
    pub kind: Kind,
    pub before: Micros,
    pub after: Micros,
    pub description: String,
    pub debate: Option<String>,
    pub created_at: Timestamp,
}

#[derive(Serialize, Deserialize)]
pub struct Checkout {
    pub id: String,
    pub account: String,
    pub amount: Micros,
    pub is_refill: bool,
    /// The gateway's run that paid it.
    pub paid_by: Option<String>,
}

impl Checkout {
    pub fn row(id: &str) -> String {
        format!("checkout/{id}")
    }
}

fn entry_row(account: &str, number: u64) -> String {
    format!("entry/{account}/{}", ordinal(number))
}

/// Newest first, and how many there are in all.
pub async fn entries(
    store: &impl Read,
    account: &str,
    skip: u64,
    limit: usize,
) -> Result<(Vec<Entry>, u64), StoreError> {
    let total = Books::read(store, account).await?.entries;
    let span = Span::between(entry_row(account, 0), entry_row(account, total.saturating_sub(skip)));
    Ok((store.values(&span.backwards(), limit).await?, total))
}

impl Accounts {
    fn entry(&self, kind: Kind, books: &Books, after: Micros, description: String) -> Entry {
        Entry {
            id: new_id(),
            kind,
            before: books.balance,
            after,
            description,
            debate: None,
            created_at: self.now(),
        }
    }

    /// The caller writes `books`.
    async fn post(
        &self,
        change: &mut Transaction,
        account: &str,
        books: &mut Books,
        entry: Entry,
    ) -> Result<(), StoreError> {
        change.put(entry_row(account, books.entries), &entry);
        (books.balance, books.entries) = (entry.after, books.entries + 1);
        refill::on_entry(self, change, account, &entry).await
    }

    pub(super) async fn debit_debate(
        &self,
        change: &mut Transaction,
        account: &str,
        books: &mut Books,
        debit: Micros,
        record: &Record,
    ) -> Result<(), StoreError> {
        if debit == Micros::ZERO {
            return Ok(());
        }
        let after = books.balance.minus(debit).expect("a debit is within its reserve");
        let entry = self.entry(Kind::Debit, books, after, format!("Debate: {}", record.title));
        self.post(change, account, books, Entry { debate: Some(record.id.clone()), ..entry }).await
    }

    /// The operator's. It cannot take what running debates have reserved.
    pub(super) async fn adjust(
        &self,
        account: &str,
        amount: Micros,
        is_taken: bool,
        note: String,
    ) -> Result<(), Refusal> {
        let mut change = self.store.begin().await;
        let mut books = Books::read(&change, account).await?;
        let after = if is_taken {
            let too_much = || Refusal::Conflict(format!("only ${} is available", books.available()));
            books.available().minus(amount).ok_or_else(too_much)? + books.reserved
        } else {
            books.balance + amount
        };
        let entry = self.entry(Kind::Credit, &books, after, note);
        self.post(&mut change, account, &mut books, entry).await?;
        books.write(&mut change, account);
        change.commit().await?;
        self.job_added.notify_one();
        Ok(())
    }

    pub(super) fn open_checkout(
        &self,
        change: &mut Transaction,
        account: &str,
        amount: Micros,
        is_refill: bool,
    ) -> Checkout {
        let id = format!("txn_{}", random_hex::<16>());
        let checkout =
            Checkout { id: id.clone(), account: account.to_owned(), amount, is_refill, paid_by: None };
        change.put(Checkout::row(&id), &checkout);
        Job::ForgetUnpaid(id).schedule(change, self.now() + UNPAID_FOR);
        checkout
    }

    pub(super) fn target_url(&self) -> Result<&Url, Refusal> {
        self.target_url.get().ok_or(Refusal::Unavailable("This server sells no credit; ask its operator"))
    }

    pub(super) fn pay_url(&self, checkout: &Checkout) -> Result<String, Refusal> {
        let base = self.target_url()?.as_str().trim_end_matches('/');
        Ok(format!("{base}/v1/checkout/{}?usd={}", checkout.id, checkout.amount))
    }

    /// A gateway says that its `run` was paid `amount` for a checkout. It repeats that until it hears an
    /// answer, and gives its payer the money back after a refusal. So the run that was credited is never
    /// refused, and no other is accepted.
    pub(super) async fn confirm_checkout(
        &self,
        id: &str,
        run: &str,
        amount: Option<Micros>,
    ) -> Result<Checkout, Refusal> {
        let mut change = self.store.begin().await;
        let mut checkout: Checkout =
            change.get(&Checkout::row(id)).await?.ok_or(Refusal::NotFound("checkout"))?;
        let answer = match checkout.paid_by.as_deref() {
            Some(paid_by) if paid_by == run => Ok(()),
            Some(_) => Err(Refusal::Conflict("This checkout is already paid".into())),
            None if amount != Some(checkout.amount) => {
                Err(Refusal::invalid("usd", format!("must be this checkout's amount, {}", checkout.amount)))
            }
            None => {
                checkout.paid_by = Some(run.to_owned());
                change.put(Checkout::row(id), &checkout);
                let mut books = Books::read(&change, &checkout.account).await?;
                let what = if checkout.is_refill { "Auto-refill" } else { "Checkout" };
                let entry =
                    self.entry(Kind::Topup, &books, books.balance + checkout.amount, format!("{what} {id}"));
                self.post(&mut change, &checkout.account, &mut books, entry).await?;
                books.write(&mut change, &checkout.account);
                Ok(())
            }
        };
        change.commit().await?;
        answer.map(|()| checkout)
    }

    pub(super) async fn forget_unpaid(change: &mut Transaction, id: &str) -> Result<(), StoreError> {
        let row = Checkout::row(id);
        if change.get::<Checkout>(&row).await?.is_some_and(|checkout| checkout.paid_by.is_none()) {
            change.delete(row);
        }
        Ok(())
    }
}
