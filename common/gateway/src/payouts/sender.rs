//! Begins a batch when one is due, and sends each payout until its outcome is known.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt as _, stream};
use tokio::time::sleep;
use tollmesh_core::payment::Settlement;
use tollmesh_core::run::RunId;
use tollmesh_core::time::Timestamp;
use tollmesh_store::journal::{Journal, Payout};
use tollmesh_store::{Edit, JournalError};

use super::batch::{BatchPlanner, Debt, Scope};

/// Holds when the last batch began, so that restarts do not put off the next.
const TABLE: &str = "nodes.payouts";
const LAST_BATCH: &[u8] = b"last batch";
const AT_ONCE: usize = 8;
const TICK: Duration = Duration::from_secs(1);
/// A payout with no known outcome is asked after at once, and then at twice the pause, up to this.
const ASK_MAX: Duration = Duration::from_secs(30);
/// How often payouts that are not final are looked at.
const WATCH_INTERVAL: Duration = Duration::from_secs(5);
/// How often the payout keys' funds are compared with what is owed.
const KEY_CHECK_INTERVAL: Duration = Duration::from_secs(300);

pub(crate) const HELD: &str = "payouts are held, because this journal was restored and may owe what has been \
                               paid since; `payouts resume` shows them, and ends the hold";

/// What one round did.
#[derive(Default)]
pub(crate) struct Round {
    pub attempts: Vec<(Payout, Settlement)>,
    pub left_out: Vec<(Debt, &'static str)>,
}

pub(crate) struct PayoutSender {
    pub planner: BatchPlanner,
    /// This process's side of the journal's lock on payouts.
    turn: tokio::sync::Mutex<()>,
}

impl PayoutSender {
    pub fn new(planner: BatchPlanner) -> Self {
        Self { planner, turn: Default::default() }
    }

    fn journal(&self) -> &Journal {
        &self.planner.engine.journal
    }

    /// Runs until the journal closes or fails for good.
    pub async fn keep_paying(self: Arc<Self>) {
        let paying =
            async { while self.pay_until_failure().await.is_err() && self.journal().may_recover().await {} };
        tokio::select! {
            () = paying => {}
            () = self.keep_watching() => {}
        }
    }

    async fn keep_watching(&self) {
        loop {
            sleep(WATCH_INTERVAL).await;
            // Each coordinator watches, since only the key that signed a payout can send it again.
            self.planner.payments.watch_payouts().await;
        }
    }

    async fn pay_until_failure(&self) -> Result<(), JournalError> {
        let (journal, mut pause, mut helped_at, mut checked_at) =
            (self.journal(), TICK, Instant::now(), None::<Instant>);
        loop {
            let problems = self.planner.payments.problems.list();
            let is_low =
                problems.iter().any(|problem| problem.code == tollmesh_program::problems::Code::PayoutKeyLow);
            if checked_at.is_none_or(|at| at.elapsed() >= if is_low { ASK_MAX } else { KEY_CHECK_INTERVAL }) {
                checked_at = Some(Instant::now());
                self.planner.check_keys().await?;
            }
            if journal.payouts.are_held().await? {
                pause = TICK;
            } else if journal.cluster.is_primary() {
                let stored = journal
                    .records
                    .read(TABLE, LAST_BATCH)
                    .await?
                    .and_then(|bytes| bytes[..].try_into().ok());
                let (last, now) =
                    (stored.map(|bytes| Timestamp::from_millis(u64::from_be_bytes(bytes))), Timestamp::now());
                if last.is_none_or(|last| last > now || now.since(last) >= self.planner.config.interval) {
                    self.exclusively(self.planner.begin(Scope::Due)).await?;
                    journal
                        .records
                        .write(vec![Edit::put(TABLE, LAST_BATCH, now.millis().to_be_bytes().to_vec())])
                        .await?;
                }
                let attempts = self.run(None).await?.attempts;
                let is_waiting =
                    attempts.iter().any(|(_, outcome)| matches!(outcome, Settlement::Unknown { .. }));
                pause = if is_waiting { (pause * 2).min(ASK_MAX) } else { TICK };
            } else if helped_at.elapsed() >= ASK_MAX {
                // An EVM payout can be sent only by the key that began it, which may be this one's.
                helped_at = Instant::now();
                self.run(None).await?;
            }
            sleep(pause).await;
        }
    }

    /// Does `work` while no payout is being sent, here or on another coordinator. A refusal gives the money
    /// back, and must not race a second attempt.
    pub async fn exclusively<T>(
        &self,
        work: impl Future<Output = Result<T, JournalError>>,
    ) -> Result<T, JournalError> {
        let _turn = self.turn.lock().await;
        self.journal().cluster.lock("payouts").await?.guard(work).await?
    }

    /// Tries each unfinished payout once, after beginning a batch if there is a `scope` for one.
    pub async fn run(&self, scope: Option<Scope>) -> Result<Round, JournalError> {
        let journal = self.journal();
        if scope.is_none() && journal.payouts.open().await?.is_empty() {
            return Ok(Round::default());
        }
        let round = self.exclusively(async {
            let left_out = match scope {
                Some(scope) => self.planner.begin(scope).await?,
                None => Vec::new(),
            };
            let payouts = journal.payouts.open().await?;
            journal.flush().await?;
            let sending = stream::iter(payouts).map(|(id, payout)| self.send(id, payout)).buffered(AT_ONCE);
            Ok(Round {
                attempts: sending.collect::<Vec<_>>().await.into_iter().collect::<Result<_, _>>()?,
                left_out,
            })
        });
        let round = round.await?;
        if round.attempts.iter().any(|(_, outcome)| matches!(outcome, Settlement::Refused { .. })) {
            self.planner.check_keys().await?;
        }
        Ok(round)
    }

    async fn send(&self, id: RunId, payout: Payout) -> Result<(Payout, Settlement), JournalError> {
        let (journal, Payout { to, amount, .. }) = (self.journal(), &payout);
        let outcome = self.planner.payments.pay_out(payout.reference, to, *amount).await;
        let what = format!("a payout of {amount} units to {} on {}", to.address, to.asset.network);
        match &outcome {
            Settlement::Landed { transaction, fee, .. } => {
                journal.payouts.finish(id, &payout, Some((transaction, *fee))).await?;
                tracing::info!("{what} landed in {transaction}");
            }
            // Its key may merely be the one without funds, so the payout is left for the primary to try.
            Settlement::Refused { .. } if !journal.cluster.is_primary() => {}
            Settlement::Refused { reason } => {
                journal.payouts.finish(id, &payout, None).await?;
                tracing::warn!("{what} was refused, and waits for the next batch: {reason}");
            }
            Settlement::Unknown { reason }
            | Settlement::NotAttempted { reason }
            | Settlement::Unattributed { reason, .. } => {
                tracing::warn!("{what} has no known outcome yet: {reason}");
            }
        }
        Ok((payout, outcome))
    }
}
