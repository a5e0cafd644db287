//! An account's row, and the directory that creates, finds and updates accounts.

use serde::{Deserialize, Serialize};
use tollmesh_core::time::Timestamp;

use crate::clock::Clock;
use crate::error::{ACCOUNT_DISABLED, ApiError, Resource};
use crate::ids::{fingerprint, new_id};
use crate::store::{KeyRange, ReadRows, Store, StoreError, Transaction};

const EMAIL_CHARS_MAX: usize = 254;

#[derive(Clone, Serialize, Deserialize)]
pub struct Account {
    pub id: String,
    pub email: Option<String>,
    pub display_name: Option<String>,
    pub plan: String,
    /// This account's own limit on monthly Consensable credits, for a member of a team.
    pub seat_cap: Option<u64>,
    pub is_disabled: bool,
    /// How often the account has been signed out. Our session tokens carry this number and are valid only
    /// while it matches, so raising it ends them all.
    pub sign_outs: u64,
    pub model_config: Option<ModelConfig>,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

/// An account's choice of models for DebateTalk. It is saved only with `auto_mode` off. A model that it names
/// may since have been removed from the server's config.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ModelConfig {
    pub auto_mode: bool,
    pub num_debaters: usize,
    pub debaters: Vec<String>,
    pub adjudicator: String,
    pub synthesizer: String,
    pub max_rounds: u32,
}

impl Account {
    pub fn new(email: Option<String>, plan: &str, now: Timestamp) -> Self {
        Self {
            id: new_id(),
            email,
            display_name: None,
            plan: plan.to_owned(),
            seat_cap: None,
            is_disabled: false,
            sign_outs: 0,
            model_config: None,
            created_at: now,
            updated_at: now,
        }
    }

    pub fn row(id: &str) -> String {
        format!("account/{id}")
    }

    /// Several accounts can have the same address, because an outside issuer may not have verified it.
    pub async fn ids_by_email(store: &impl ReadRows, email: &str) -> Result<Vec<String>, StoreError> {
        store.values(&KeyRange::under(email_rows(email)), 10).await
    }

    pub fn insert(&self, transaction: &mut Transaction) {
        if let Some(email) = &self.email {
            transaction.put(format!("{}{}", email_rows(email), self.id), &self.id);
        }
        transaction.put(Self::row(&self.id), self);
    }

    pub fn check_enabled(&self) -> Result<(), ApiError> {
        if self.is_disabled { Err(ACCOUNT_DISABLED) } else { Ok(()) }
    }
}

fn email_rows(email: &str) -> String {
    format!("email/{}/", fingerprint(&email.trim().to_lowercase()))
}

pub struct AccountDirectory {
    pub(super) store: Store,
    pub(super) clock: Clock,
}

impl AccountDirectory {
    /// Creates an account for the operator. No other account may have its email address.
    pub(super) async fn create(
        &self,
        email: &str,
        plan: &str,
        name: Option<String>,
    ) -> Result<Account, ApiError> {
        let has_parts =
            email.split_once('@').is_some_and(|(user, host)| !user.is_empty() && !host.is_empty());
        if !has_parts || email.len() > EMAIL_CHARS_MAX || email.contains(char::is_whitespace) {
            return Err(ApiError::invalid("the email address", "must be one such as ada@example.com"));
        }
        let mut transaction = self.store.begin().await;
        if let Some(id) = Account::ids_by_email(&transaction, email).await?.pop() {
            return Err(ApiError::Conflict(format!("the account {id} already has this email address")));
        }
        let account =
            Account { display_name: name, ..Account::new(Some(email.to_owned()), plan, self.clock.now()) };
        account.insert(&mut transaction);
        transaction.commit().await?;
        Ok(account)
    }

    /// Finds an account by its id or its email address.
    pub(super) async fn find(&self, text: &str) -> Result<Account, ApiError> {
        let id = match &Account::ids_by_email(&self.store, text).await?[..] {
            [] => text.trim().to_ascii_lowercase(),
            [id] => id.clone(),
            ids => {
                return Err(ApiError::Conflict(format!(
                    "several accounts have this address: {}",
                    ids.join(", ")
                )));
            }
        };
        self.store.get(&Account::row(&id)).await?.ok_or(ApiError::NotFound(Resource::Account))
    }

    pub async fn update(&self, id: &str, edit: impl FnOnce(&mut Account)) -> Result<Account, StoreError> {
        let mut transaction = self.store.begin().await;
        let mut account: Account = transaction.get_required(&Account::row(id)).await?;
        edit(&mut account);
        account.updated_at = self.clock.now();
        transaction.put(Account::row(id), &account);
        transaction.commit().await.map(|()| account)
    }

    /// Returns the account of an issuer's `subject`. The first call creates it, on `plan`.
    pub(super) async fn find_or_create_subject(
        &self,
        subject: &str,
        issuer: &str,
        email: Option<&str>,
        plan: &str,
    ) -> Result<Account, StoreError> {
        let row = format!("subject/{}/{}", fingerprint(issuer), fingerprint(subject));
        if let Some(id) = self.store.get::<String>(&row).await? {
            return self.store.get_required(&Account::row(&id)).await;
        }
        let mut transaction = self.store.begin().await;
        let account = match transaction.get::<String>(&row).await? {
            Some(id) => transaction.get_required(&Account::row(&id)).await?,
            None => {
                let email = email.filter(|email| (1..=EMAIL_CHARS_MAX).contains(&email.len()));
                let account = Account::new(email.map(str::to_owned), plan, self.clock.now());
                account.insert(&mut transaction);
                transaction.put(row, &account.id);
                account
            }
        };
        transaction.commit().await.map(|()| account)
    }
}
