//! Letting a debate in: the plan's limits, the reserve, and the record.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tollmesh_core::money::Usd;

use super::account::Account;
use super::books::{Books, Reserve};
use super::caller::{MISSING, UNKNOWN, Who};
use super::keys::Key;
use super::{Accounts, Caller, Plan, Refusal, Ticket, history};
use crate::dollars::Micros;
use crate::record::{Dialect, Owner, Record, Status, Tally, Transcript, new_id, title_of};
use crate::store::{Read, Span, StoreError, Transaction};

/// A valid request for a debate. Start from [`Self::new`].
pub struct Application {
    pub dialect: Dialect,
    pub question: String,
    /// The most that it can cost. All of this is reserved, so a loose bound turns good callers away.
    pub max_cost: Usd,
    /// The debaters, as the caller will see them named.
    pub models: Vec<String>,
    /// One of its models, in any role, that is not a standard one.
    pub premium_model: Option<String>,
    /// The most that it will run.
    pub rounds: u32,
    /// Consensable's.
    pub mode: Option<String>,
    /// Consensable's `isPrivate`. What was granted is in [`Ticket::record`].
    pub wants_privacy: bool,
    /// Every model call uses the caller's own provider key, so it is free, and open to anyone.
    pub has_own_key: bool,
    /// After a crash or a stop, it comes back once from [`Accounts::take_interrupted`].
    pub survives_restart: bool,
    /// Kept as [`Record::extra`].
    pub extra: Value,
}

impl Application {
    pub fn new(dialect: Dialect, question: impl Into<String>, max_cost: Usd) -> Self {
        Self {
            dialect,
            question: question.into(),
            max_cost,
            models: Vec::new(),
            premium_model: None,
            rounds: 1,
            mode: None,
            wants_privacy: false,
            has_own_key: false,
            survives_restart: false,
            extra: Value::Null,
        }
    }

    pub fn check(&self, plan: &Plan) -> Result<(), Refusal> {
        if !self.has_own_key {
            plan.check_model(self.premium_model.as_deref())?;
        }
        if self.dialect == Dialect::DebateTalk {
            plan.check_panel(self.models.len(), self.rounds)?;
        }
        match self.mode.as_deref().filter(|&mode| mode != "ask" && !plan.all_modes) {
            Some(mode) => Err(Refusal::Plan(format!("This plan has no {mode} mode; an upgrade is required"))),
            None => Ok(()),
        }
    }
}

impl Plan {
    pub(super) fn check_model(&self, premium_model: Option<&str>) -> Result<(), Refusal> {
        match premium_model.filter(|_| !self.all_models) {
            Some(model) => Err(Refusal::Plan(format!("{model} is not in this plan; an upgrade is required"))),
            None => Ok(()),
        }
    }

    pub fn check_panel(&self, debaters: usize, rounds: u32) -> Result<(), Refusal> {
        for (what, limit, wanted) in
            [("debaters", self.debaters, debaters as u64), ("rounds", self.rounds, rounds.into())]
        {
            if let Some(limit) = limit.passed_by(wanted) {
                return Err(Refusal::Plan(format!("This plan allows {limit} {what}, not {wanted}")));
            }
        }
        Ok(())
    }
}

/// A running debate's row. Whoever deletes it ends the debate, so a debate ends once.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Hold {
    pub reserve: Reserve,
    /// Its place in its account's history.
    pub number: u64,
    pub cap: Micros,
    pub is_free: bool,
    pub survives_restart: bool,
}

pub(super) const HOLDS: &str = "hold/";

pub(super) fn record_row(id: &str) -> String {
    format!("debate/{id}")
}

pub(super) fn transcript_row(id: &str) -> String {
    format!("transcript/{id}")
}

impl Accounts {
    /// The debate is on disk as running when this returns. A refusal costs nothing.
    pub async fn admit(
        self: &Arc<Self>,
        caller: &Caller,
        application: Application,
    ) -> Result<Ticket, Refusal> {
        application.check(caller.plan())?;
        let mut cap = Micros::covering(application.max_cost);
        match &caller.who {
            Who::Anonymous(_) if !self.config.allow_anonymous && !application.has_own_key => {
                return Err(MISSING);
            }
            Who::Anonymous(_) if application.dialect == Dialect::DebateTalk => {
                self.count_anonymous_debate(caller)?
            }
            Who::Anonymous(_) | Who::Member(..) => {}
            Who::Service(None) => return Err(Refusal::Forbidden("The gateway sent no x-tollmesh-paid-usd")),
            Who::Service(Some(_)) if application.has_own_key => {}
            Who::Service(Some(paid)) => cap = cap.min(Micros::covering(*paid)),
        }
        let is_private = application.dialect != Dialect::Consensable
            || caller.is_service()
            || (application.wants_privacy && caller.plan().all_modes);
        let Application { dialect, question, models, mode, extra, has_own_key, survives_restart, .. } =
            application;
        let mut hold = Hold { cap, is_free: has_own_key, survives_restart, ..Hold::default() };

        let mut change = self.store.begin().await;
        if self.stopping.is_cancelled() {
            return Err(Refusal::stopping());
        }
        if self.flights.lock().len() >= self.config.debates_at_once {
            return Err(Refusal::Unavailable("The server is running all the debates that it can; try again"));
        }
        let mut record = Record {
            id: new_id(),
            owner: caller.owner(),
            dialect,
            title: title_of(&question),
            question,
            mode,
            models,
            is_private,
            status: Status::Running,
            cost: Micros::ZERO,
            tally: Tally::default(),
            created_at: self.now(),
            ended_at: None,
            extra,
        };
        let mut key_id = None;
        if let Who::Member(account, key) = &caller.who {
            // Read again: either may have been ended since the caller was identified.
            if let Some(key) = key {
                change.get::<Key>(&key.row()).await?.ok_or(UNKNOWN)?.check(self.now())?;
                key_id = Some(key.id.clone());
            }
            let account: Account = change.expect(&Account::row(&account.id)).await?;
            account.check_enabled()?;
            self.reserve(&mut change, &account, &mut record, &mut hold).await?;
        }
        change.put(record_row(&record.id), &record);
        change.put(format!("{HOLDS}{}", record.id), &hold);
        // Made first, so that the reserve is released even if this call is dropped during the commit.
        let ticket = Ticket::new(self, record, hold, key_id);
        change.commit().await?;
        Ok(ticket)
    }

    async fn reserve(
        &self,
        change: &mut Transaction,
        account: &Account,
        record: &mut Record,
        hold: &mut Hold,
    ) -> Result<(), Refusal> {
        let (mut books, plan) = (Books::read(change, &account.id).await?, self.plans.get(&account.plan));
        hold.reserve = match record.dialect {
            _ if hold.is_free => Reserve::default(),
            Dialect::Consensable => {
                books.reserve_credits(&plan, account.seat_cap, hold.cap, record.created_at)?
            }
            _ => books.reserve_balance(&plan, hold.cap, record.created_at)?,
        };
        // History is in the order of both numbers and times, even if the clock is set back.
        record.created_at = record.created_at.max(books.last_debate_at);
        (hold.number, books.last_debate_at) = (books.debates, record.created_at);
        books.debates += 1;
        books.write(change, &account.id);
        history::begin(change, &account.id, hold.number, record.created_at);
        Ok(())
    }

    pub(super) async fn recover(self: &Arc<Self>) -> Result<(), StoreError> {
        for (row, hold) in self.store.range::<Hold>(&Span::under(HOLDS), usize::MAX).await? {
            let record: Record = self.store.expect(&record_row(&row[HOLDS.len()..])).await?;
            if hold.survives_restart {
                let (mut change, hold) = (self.store.begin().await, Hold { survives_restart: false, ..hold });
                change.put(row, &hold);
                change.commit().await?;
                self.interrupted.lock().push(Ticket::new(self, record, hold, None));
            } else {
                self.end(Record { status: Status::Failed, ..record }, &Transcript::default()).await?;
            }
        }
        Ok(())
    }

    /// The debates that asked to survive a restart, and met one. Run each again, or drop it.
    pub fn take_interrupted(&self) -> Vec<Ticket> {
        std::mem::take(&mut self.interrupted.lock())
    }

    /// A debate of the caller's own, in any dialect. While it runs, its transcript is empty.
    pub async fn debate(&self, caller: &Caller, id: &str) -> Result<(Record, Transcript), Refusal> {
        let owner = caller.owner();
        self.debate_if(id, |record| record.owner == owner && owner != Owner::Anonymous).await
    }

    pub async fn public_debate(&self, id: &str) -> Result<(Record, Transcript), Refusal> {
        self.debate_if(id, |record| !record.is_private).await
    }

    async fn debate_if(
        &self,
        id: &str,
        is_visible: impl FnOnce(&Record) -> bool,
    ) -> Result<(Record, Transcript), Refusal> {
        let id = id.trim().to_ascii_lowercase();
        let record = self.store.get(&record_row(&id)).await?.filter(is_visible);
        let record = record.ok_or(Refusal::NotFound("debate"))?;
        Ok((record, self.store.get(&transcript_row(&id)).await?.unwrap_or_default()))
    }
}
