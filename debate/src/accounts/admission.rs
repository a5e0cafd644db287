//! Decides whether a debate may start. An admitted debate is within its caller's plan, has the most that it
//! can cost reserved, and is stored as running.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::Value;
use tollmesh_core::money::Usd;
use tollmesh_core::shares::{CallerId, Permit, SharedLimit};

use super::account::Account;
use super::balance::{BalanceState, Reservation};
use super::caller::{Caller, Identity};
use super::history;
use super::keys::ApiKey;
use super::permit::DebatePermit;
use super::plans::{Plan, Plans};
use super::rate_limit::RateLimiter;
use super::running::RunningDebates;
use super::settlement::{DebateHold, HOLD_ROWS, Settlement};
use crate::clock::Clock;
use crate::error::{ApiError, INVALID_CREDENTIAL, MISSING_CREDENTIAL};
use crate::ids::new_id;
use crate::money::Micros;
use crate::record::{DebateStats, Dialect, Record, Status, Transcript, record_row, title_of};
use crate::store::{KeyRange, ReadRows, Store, StoreError, Transaction};

/// How long a stop waits for a debate that it has cancelled. One that takes longer is recovered at the next
/// start.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(2);

/// What admission needs to know about a debate whose request is valid. Build it from [`Self::new`].
pub struct AdmissionRequest {
    pub dialect: Dialect,
    pub question: String,
    /// The most that the debate can cost. All of it is reserved, so too high a figure refuses callers who
    /// could have paid.
    pub max_cost: Usd,
    /// The debaters, by the names that the caller will see.
    pub models: Vec<String>,
    /// The id of a premium model that the debate uses in any role, if there is one.
    pub premium_model: Option<String>,
    /// The most rounds that the debate will run.
    pub rounds: u32,
    /// The `mode` of a Consensable request.
    pub mode: Option<String>,
    /// Consensable's `isPrivate`. Not every plan allows it, and [`DebatePermit::record`] says what was
    /// granted.
    pub wants_privacy: bool,
    /// Set if every model call uses the caller's own provider key. The debate is then free, and anyone may
    /// run it.
    pub has_own_key: bool,
    /// Kept as [`Record::extra`].
    pub extra: Value,
}

impl AdmissionRequest {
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
            extra: Value::Null,
        }
    }

    /// Checks the debate's models, size and mode against the caller's plan.
    pub fn check(&self, plan: &Plan) -> Result<(), ApiError> {
        if !self.has_own_key {
            plan.check_model(self.premium_model.as_deref())?;
        }
        if matches!(self.dialect, Dialect::DebateTalk | Dialect::Chat) {
            plan.check_panel(self.models.len(), self.rounds)?;
        }
        match self.mode.as_deref().filter(|&mode| mode != "ask" && !plan.all_modes) {
            Some(mode) => Err(ApiError::UpgradeRequired(format!(
                "This plan has no {mode} mode; an upgrade is required"
            ))),
            None => Ok(()),
        }
    }
}

pub struct Admission {
    pub(super) store: Store,
    pub(super) clock: Clock,
    pub(super) plans: Plans,
    pub(super) rate_limiter: Arc<RateLimiter>,
    pub(super) running: Arc<RunningDebates>,
    pub(super) settlement: Arc<Settlement>,
    pub(super) allow_anonymous: bool,
    pub(super) places: Arc<SharedLimit>,
    pub(super) drain_timeout: Duration,
    /// The debates that [`Self::recover`] found, and that are to be run again.
    pub(super) interrupted: Mutex<Vec<DebatePermit>>,
}

impl Admission {
    /// Whether this caller's debates may run on the operator's provider keys.
    pub fn may_use_server_keys(&self, caller: &Caller) -> bool {
        self.allow_anonymous || !caller.is_anonymous()
    }
    /// Whether callers without a credential may spend the operator's keys.
    pub fn allows_anonymous(&self) -> bool {
        self.allow_anonymous
    }

    /// Admits a debate, which is durably stored as running when this returns. An error costs the caller
    /// nothing.
    pub async fn admit(&self, caller: &Caller, request: AdmissionRequest) -> Result<DebatePermit, ApiError> {
        request.check(caller.plan())?;
        let mut cap = Micros::covering(request.max_cost);
        match &caller.identity {
            Identity::Anonymous(_) if !self.allow_anonymous && !request.has_own_key => {
                return Err(MISSING_CREDENTIAL);
            }
            Identity::Anonymous(_) if matches!(request.dialect, Dialect::DebateTalk | Dialect::Chat) => {
                self.rate_limiter.count_anonymous_debate(caller)?
            }
            Identity::Anonymous(_) | Identity::Account(..) => {}
            Identity::Service(None) => {
                return Err(ApiError::Forbidden("The gateway sent no x-tollmesh-paid-usd"));
            }
            Identity::Service(Some(_)) if request.has_own_key => {}
            Identity::Service(Some(paid)) => cap = cap.min(Micros::covering(*paid)),
        }
        let is_private = request.dialect != Dialect::Consensable
            || caller.is_service()
            || (request.wants_privacy && caller.plan().all_modes);
        let AdmissionRequest { dialect, question, models, mode, extra, has_own_key, .. } = request;
        let mut hold = DebateHold { cap, is_free: has_own_key, ..DebateHold::default() };

        let mut transaction = self.store.begin().await;
        if self.settlement.stopping.is_cancelled() {
            return Err(ApiError::stopping());
        }
        let place = self.take_place(caller)?;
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
            stats: DebateStats::default(),
            created_at: self.clock.now(),
            ended_at: None,
            extra,
        };
        let mut key_id = None;
        if let Identity::Account(account, key) = &caller.identity {
            // Read the key and the account again, because either may have been disabled since the caller was
            // identified.
            if let Some(key) = key {
                transaction
                    .get::<ApiKey>(&key.row())
                    .await?
                    .ok_or(INVALID_CREDENTIAL)?
                    .check(self.clock.now())?;
                key_id = Some(key.id.clone());
            }
            let account: Account = transaction.get_required(&Account::row(&account.id)).await?;
            account.check_enabled()?;
            self.reserve(&mut transaction, &account, &mut record, &mut hold).await?;
        }
        transaction.put(record_row(&record.id), &record);
        transaction.put(format!("{HOLD_ROWS}{}", record.id), &hold);
        // The permit is made before the commit, so that dropping this future during the commit still releases
        // the reservation.
        let permit = DebatePermit::new(&self.settlement, &self.running, record, hold, key_id, place);
        transaction.commit().await?;
        Ok(permit)
    }

    /// Anonymous callers have one share in common, so no number of addresses can crowd out an account.
    fn take_place(&self, caller: &Caller) -> Result<Permit, ApiError> {
        let address = caller.is_anonymous().then(|| caller.id());
        self.places.take(CallerId::of(caller.owner()), address, 1).map_err(|reached| {
            match reached.is_own_share {
                true => ApiError::OverShare(
                    "You are running as many debates at once as one caller may; wait for one to end",
                ),
                false => {
                    ApiError::Unavailable("The server is running all the debates that it can; try again")
                }
            }
        })
    }

    async fn reserve(
        &self,
        transaction: &mut Transaction,
        account: &Account,
        record: &mut Record,
        hold: &mut DebateHold,
    ) -> Result<(), ApiError> {
        let (mut state, plan) =
            (BalanceState::read(transaction, &account.id).await?, self.plans.get(&account.plan));
        hold.reserve = match record.dialect {
            _ if hold.is_free => Reservation::default(),
            Dialect::Consensable => {
                state.reserve_credits(&plan, account.seat_cap, hold.cap, record.created_at)?
            }
            _ => state.reserve_balance(&plan, hold.cap, record.created_at)?,
        };
        // History relies on numbers and times being in the same order, even if the clock is set back.
        record.created_at = record.created_at.max(state.last_debate_at);
        (hold.number, state.last_debate_at) = (state.debates, record.created_at);
        state.debates += 1;
        state.write(transaction, &account.id);
        history::begin(transaction, &account.id, hold.number, record.created_at);
        Ok(())
    }

    /// Deals with the debates that the last process left running. Each is stored as failed, unless it asked
    /// to survive a restart and has not done so yet.
    pub(super) async fn recover(&self) -> Result<(), StoreError> {
        for (row, hold) in self.store.range::<DebateHold>(&KeyRange::under(HOLD_ROWS), usize::MAX).await? {
            let record: Record = self.store.get_required(&record_row(&row[HOLD_ROWS.len()..])).await?;
            if hold.survives_restart {
                let (mut transaction, hold) =
                    (self.store.begin().await, DebateHold { survives_restart: false, ..hold });
                transaction.put(row, &hold);
                transaction.commit().await?;
                let mut place = self.places.permit(CallerId::of(&record.owner));
                place.force(1);
                self.interrupted.lock().push(DebatePermit::new(
                    &self.settlement,
                    &self.running,
                    record,
                    hold,
                    None,
                    place,
                ));
            } else {
                self.settlement
                    .settle(Record { status: Status::Failed, ..record }, &Transcript::default())
                    .await?;
            }
        }
        Ok(())
    }

    /// Returns the permits of the debates that survived a restart. Run each again, or drop it to abort it.
    pub fn take_interrupted(&self) -> Vec<DebatePermit> {
        std::mem::take(&mut self.interrupted.lock())
    }

    /// Waits for the running debates to be settled when the server stops. Those that take too long are
    /// cancelled.
    pub async fn drain(&self) {
        self.interrupted.lock().clear();
        let unsettled = &self.settlement.unsettled;
        unsettled.close();
        if tokio::time::timeout(self.drain_timeout, unsettled.wait()).await.is_err() {
            self.running.cancel(|_| true, &ApiError::stopping());
            let _ = tokio::time::timeout(CANCEL_TIMEOUT, unsettled.wait()).await;
        }
    }
}
