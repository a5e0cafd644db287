//! `tollmesh-debate account`, and the admin socket's route that it calls.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tollmesh_program::admin::Daemon;
use tollmesh_program::print_table;

use super::account::{Account, DISABLED, EMAIL_CHARS_MAX};
use super::books::Books;
use super::{Accounts, Refusal, plans};
use crate::dollars::Micros;
use crate::record::{Dialect, Owner};
use crate::store::{Read, Span};

const TOKEN_LIFE: &str = "30d";
const TOKEN_LIFE_MAX: Duration = Duration::from_secs(3_660 * 86_400);
const ADJUSTMENT_MAX: Micros = Micros::dollars(1_000_000);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    daemon: Daemon,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand, Serialize, Deserialize)]
enum Action {
    /// Create an account, and print a session token for it
    Create {
        email: String,
        #[arg(long, default_value = plans::FREE)]
        plan: String,
        /// Its display name
        #[arg(long)]
        name: Option<String>,
        /// How long the token lasts
        #[arg(long, value_name = "TIME", default_value = TOKEN_LIFE, value_parser = life)]
        expires_in: Duration,
    },
    /// List the accounts
    List,
    /// Change an account
    Set {
        /// Its id or email address
        account: String,
        #[arg(long)]
        plan: Option<String>,
        /// Its own cap on monthly credits; 0 removes it
        #[arg(long, value_name = "CREDITS")]
        seat_cap: Option<u64>,
        /// Refuse all its credentials, and end its running debates
        #[arg(long, conflicts_with = "enable")]
        disable: bool,
        #[arg(long)]
        enable: bool,
        /// End every session token that this server has issued for it
        #[arg(long)]
        sign_out: bool,
    },
    /// Print a new session token
    Token {
        /// Its id or email address
        account: String,
        /// How long the token lasts
        #[arg(long, value_name = "TIME", default_value = TOKEN_LIFE, value_parser = life)]
        expires_in: Duration,
    },
    /// Add to an account's balance, or take from it with a negative amount
    Credit {
        /// Its id or email address
        account: String,
        #[arg(allow_negative_numbers = true)]
        usd: String,
        /// Shown in its transactions
        #[arg(long, default_value = "Adjustment")]
        note: String,
    },
}

fn life(text: &str) -> Result<Duration, &'static str> {
    let life = humantime::parse_duration(&text.trim().to_ascii_lowercase()).ok();
    life.filter(|life| !life.is_zero() && *life <= TOKEN_LIFE_MAX)
        .ok_or("expected a time such as \"12h\" or \"30d\", of at most ten years")
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let answer: Value = args.daemon.ask("/account", &args.action).await?;
    if args.json {
        println!("{answer}");
        return Ok(());
    }
    if !matches!(args.action, Action::Token { .. }) {
        let columns = ["id", "email", "plan", "status", "balance_usd", "credits_used"];
        let cell = |value: &Value| match value {
            Value::String(text) => text.clone(),
            Value::Null => String::new(),
            other => other.to_string(),
        };
        let accounts = answer.as_array().map_or(std::slice::from_ref(&answer), Vec::as_slice);
        let rows: Vec<_> = accounts.iter().map(|account| columns.map(|name| cell(&account[name]))).collect();
        print_table(["ID", "EMAIL", "PLAN", "STATUS", "BALANCE USD", "CREDITS USED"], &rows)?;
    }
    match (&args.action, answer["token"].as_str()) {
        (Action::Create { .. }, Some(token)) => println!("\nSession token:\n{token}"),
        (_, Some(token)) => println!("{token}"),
        (_, None) => {}
    }
    Ok(())
}

pub(crate) fn routes(accounts: &Arc<Accounts>) -> Router {
    async fn answer(State(accounts): State<Arc<Accounts>>, Json(action): Json<Action>) -> Response {
        match accounts.act(action).await {
            Ok(answer) => Json(answer).into_response(),
            Err(refusal) => refusal.respond(Dialect::Consensable),
        }
    }
    Router::new().route("/account", post(answer)).with_state(accounts.clone())
}

impl Accounts {
    async fn act(&self, action: Action) -> Result<Value, Refusal> {
        let plan_named = |name: &str| self.plans.name_of(name).map_err(|why| Refusal::invalid("--plan", why));
        let (account, token_life) = match action {
            Action::List => {
                let mut accounts: Vec<Account> =
                    self.store.values(&Span::under(Account::row("")), usize::MAX).await?;
                accounts.sort_by_key(|account| account.created_at);
                let mut shown = Vec::new();
                for account in &accounts {
                    shown.push(self.show(account).await?);
                }
                return Ok(shown.into());
            }
            Action::Create { email, plan, name, expires_in } => {
                (self.create(email.trim(), &plan_named(&plan)?, name).await?, Some(expires_in))
            }
            Action::Token { account, expires_in } => (self.find(&account).await?, Some(expires_in)),
            Action::Set { account, plan, seat_cap, disable, enable, sign_out } => {
                let (id, plan) =
                    (self.find(&account).await?.id, plan.as_deref().map(plan_named).transpose()?);
                let edit = |account: &mut Account| {
                    account.plan = plan.unwrap_or_else(|| account.plan.clone());
                    account.seat_cap = seat_cap.or(account.seat_cap).filter(|&cap| cap > 0);
                    account.is_disabled = disable || (account.is_disabled && !enable);
                    account.sign_outs += u64::from(sign_out);
                };
                let account = self.change_account(&id, edit).await?;
                if disable {
                    let owner = Owner::Account(id);
                    self.cancel_flights(|flight| flight.owner == owner, &DISABLED);
                }
                (account, None)
            }
            Action::Credit { account, usd, note } => {
                let (account, taken) = (self.find(&account).await?, usd.trim().strip_prefix('-'));
                let amount = taken.unwrap_or(&usd).parse().ok().and_then(Micros::exactly);
                let amount = amount.filter(|amount| (Micros(1)..=ADJUSTMENT_MAX).contains(amount));
                let problem = "must be dollars such as 25 or -0.5: not 0, and at most a million";
                let amount = amount.ok_or_else(|| Refusal::invalid("the amount", problem))?;
                self.adjust(&account.id, amount, taken.is_some(), note).await?;
                (account, None)
            }
        };
        let mut shown = self.show(&account).await?;
        if let Some(life) = token_life {
            shown["token"] = self.session_token(&account, life).into();
        }
        Ok(shown)
    }

    pub(super) async fn create(
        &self,
        email: &str,
        plan: &str,
        name: Option<String>,
    ) -> Result<Account, Refusal> {
        let has_parts =
            email.split_once('@').is_some_and(|(user, host)| !user.is_empty() && !host.is_empty());
        if !has_parts || email.len() > EMAIL_CHARS_MAX || email.contains(char::is_whitespace) {
            return Err(Refusal::invalid("the email address", "must be one such as ada@example.com"));
        }
        let mut change = self.store.begin().await;
        if let Some(id) = Account::ids_by_email(&change, email).await?.pop() {
            return Err(Refusal::Conflict(format!("the account {id} already has this email address")));
        }
        let account =
            Account { display_name: name, ..Account::new(Some(email.to_owned()), plan, self.now()) };
        account.insert(&mut change);
        change.commit().await?;
        Ok(account)
    }

    async fn find(&self, written: &str) -> Result<Account, Refusal> {
        let id = match &Account::ids_by_email(&self.store, written).await?[..] {
            [] => written.trim().to_ascii_lowercase(),
            [id] => id.clone(),
            ids => {
                return Err(Refusal::Conflict(format!(
                    "several accounts have this address: {}",
                    ids.join(", ")
                )));
            }
        };
        self.store.get(&Account::row(&id)).await?.ok_or(Refusal::NotFound("account"))
    }

    async fn show(&self, account: &Account) -> Result<Value, Refusal> {
        let books = Books::read(&self.store, &account.id).await?;
        Ok(json!({
            "id": account.id,
            "email": account.email,
            "plan": account.plan,
            "status": if account.is_disabled { "disabled" } else { "active" },
            "balance_usd": books.balance.number(),
            "reserved_usd": books.reserved.number(),
            "credits_used": books.credits_used(self.now()),
            "seat_cap": account.seat_cap,
            "created_at": account.created_at.to_string(),
        }))
    }
}
