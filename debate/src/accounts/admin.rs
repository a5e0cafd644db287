//! The admin socket's route, which carries out the actions of `tollmesh-debate account`.

use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use serde_json::{Value, json};

use super::account::{Account, AccountDirectory};
use super::balance::BalanceState;
use super::command::Action;
use super::ledger::Ledger;
use super::plans::Plans;
use super::running::RunningDebates;
use super::sessions::Sessions;
use crate::clock::Clock;
use crate::error::{ACCOUNT_DISABLED, ApiError};
use crate::money::Micros;
use crate::record::{Dialect, Owner};
use crate::store::{KeyRange, ReadRows, Store};

const ADJUSTMENT_MAX: Micros = Micros::dollars(1_000_000);

pub struct AccountAdmin {
    pub(super) store: Store,
    pub(super) clock: Clock,
    pub(super) plans: Plans,
    pub(super) directory: Arc<AccountDirectory>,
    pub(super) sessions: Arc<Sessions>,
    pub(super) ledger: Arc<Ledger>,
    pub(super) running: Arc<RunningDebates>,
}

async fn handle(State(admin): State<Arc<AccountAdmin>>, Json(action): Json<Action>) -> Response {
    match admin.act(action).await {
        Ok(answer) => Json(answer).into_response(),
        // The command expects `{"error": message}`, which is Consensable's format.
        Err(error) => error.respond(Dialect::Consensable),
    }
}

impl AccountAdmin {
    pub fn routes(self: Arc<Self>) -> Router {
        Router::new().route("/account", post(handle)).with_state(self)
    }

    async fn act(&self, action: Action) -> Result<Value, ApiError> {
        let plan_named = |name: &str| {
            self.plans.canonical_name(name).map_err(|reason| ApiError::invalid("--plan", reason.to_string()))
        };
        let (account, token_ttl) = match action {
            Action::List => {
                let mut accounts: Vec<Account> =
                    self.store.values(&KeyRange::under(Account::row("")), usize::MAX).await?;
                accounts.sort_by_key(|account| account.created_at);
                let mut body = Vec::new();
                for account in &accounts {
                    body.push(self.to_json(account).await?);
                }
                return Ok(body.into());
            }
            Action::Create { email, plan, name, expires_in } => {
                (self.directory.create(email.trim(), &plan_named(&plan)?, name).await?, Some(expires_in))
            }
            Action::Token { account, expires_in } => (self.directory.find(&account).await?, Some(expires_in)),
            Action::Set { account, plan, seat_cap, disable, enable, sign_out } => {
                let (id, plan) =
                    (self.directory.find(&account).await?.id, plan.as_deref().map(plan_named).transpose()?);
                let edit = |account: &mut Account| {
                    account.plan = plan.unwrap_or_else(|| account.plan.clone());
                    account.seat_cap = seat_cap.or(account.seat_cap).filter(|&cap| cap > 0);
                    account.is_disabled = disable || (account.is_disabled && !enable);
                    account.sign_outs += u64::from(sign_out);
                };
                let account = self.directory.update(&id, edit).await?;
                if disable {
                    let owner = Owner::Account(id);
                    self.running.cancel(|debate| debate.owner == owner, &ACCOUNT_DISABLED);
                }
                (account, None)
            }
            Action::Credit { account, usd, note } => {
                let (account, taken) = (self.directory.find(&account).await?, usd.trim().strip_prefix('-'));
                let amount = taken.unwrap_or(&usd).parse().ok().and_then(Micros::exactly);
                let amount = amount.filter(|amount| (Micros(1)..=ADJUSTMENT_MAX).contains(amount));
                let problem = "must be dollars such as 25 or -0.5: not 0, and at most a million";
                let amount = amount.ok_or_else(|| ApiError::invalid("the amount", problem))?;
                self.ledger.adjust(&account.id, amount, taken.is_some(), note).await?;
                (account, None)
            }
        };
        let mut body = self.to_json(&account).await?;
        if let Some(ttl) = token_ttl {
            body["token"] = self.sessions.token(&account, ttl).into();
        }
        Ok(body)
    }

    async fn to_json(&self, account: &Account) -> Result<Value, ApiError> {
        let state = BalanceState::read(&self.store, &account.id).await?;
        Ok(json!({
            "id": account.id,
            "email": account.email,
            "plan": account.plan,
            "status": if account.is_disabled { "disabled" } else { "active" },
            "balance_usd": state.balance.to_dollars(),
            "reserved_usd": state.reserved.to_dollars(),
            "credits_used": state.credits_used(self.clock.now()),
            "seat_cap": account.seat_cap,
            "created_at": account.created_at.to_string(),
        }))
    }
}
