//! All that outlives a crash: the dice, the clock, and the logs that the verdict is read from.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use rand::{Rng, SeedableRng, rngs::StdRng};
use tokio::sync::Notify;
use tokio::time::Instant;
use tollmesh_core::digest::Digest;
use tollmesh_core::payment::PaymentId;
use tollmesh_core::run::{Payer, RunId};
use tollmesh_core::time::Timestamp;
use tollmesh_store::journal::Creditor;

pub const PRICE: u128 = 10;
pub const WINDOW: Duration = Duration::from_secs(20);
/// Far ahead of the real clock, by which the reply cache expires its entries.
const START: Timestamp = Timestamp::from_millis(10_000_000_000_000);

/// Every transition lies between two of these, and a crash can come at each.
pub const POINTS: [&str; 14] = [
    "verifying",
    "proving",
    "before a disk write",
    "after a disk write",
    "before settling",
    "after settling",
    "asking again",
    "before connecting",
    "before sending",
    "after sending",
    "after answering a caller",
    "in a session",
    "before paying out",
    "after paying out",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    SendBeforeRecording,
    SkipFsync,
    TimeoutMeansRefused,
    /// Any payment proves the wallet that it names.
    BelieveClaimedPayer,
    /// Every reply is shared with anyone who sends the same request.
    ShareEveryReply,
    /// One write spells its URL differently, so the gateway cannot see what it outdates.
    HideWrites,
    /// A payment counts as final as soon as it has landed.
    BelieveFirstBlock,
    /// A transfer that another seller sent counts as ours.
    ClaimEveryTransfer,
    /// The chain never shows that a payer has begun to withdraw.
    HideWithdrawals,
    /// An `upto` payment whose answer was lost is settled again.
    CollectTwice,
}

pub struct Transfer {
    /// Of its payment, which anyone can read on the chain.
    pub number: u8,
    pub amount: u128,
    pub sent_at: Timestamp,
    pub lands_at: Timestamp,
}

/// One time that a run reached the upstream.
#[derive(Clone)]
pub struct Visit {
    pub run: RunId,
    pub payer: Payer,
    pub payment: Option<PaymentId>,
    pub path: String,
    pub body: Vec<u8>,
    /// The upstream marked its answer as private.
    pub is_private: bool,
    pub began_at: Timestamp,
    /// When the gateway learnt how it went.
    pub ended_at: Option<Timestamp>,
    /// When a caller was first told that this write had succeeded.
    pub reported_at: Option<Timestamp>,
    pub is_write: bool,
    pub was_sent: bool,
    /// The upstream gave a whole answer under 400.
    pub has_succeeded: bool,
    /// A crash came so soon after that the journal may not know of it.
    pub is_near_crash: bool,
    pub at: Timestamp,
}

pub struct State {
    pub rng: StdRng,
    /// The moment on this process's clock that stands for a moment of the world's.
    pub epoch: Option<Instant>,
    pub epoch_time: Timestamp,
    pub points_to_crash: Option<u32>,
    pub crashes: u32,
    /// The chain has no replay protection, so only the gateway can keep a payment from moving twice.
    pub transfers: BTreeMap<PaymentId, Vec<Transfer>>,
    pub visits: Vec<Visit>,
    /// What callers were given, by run: in which process, and the bytes.
    pub replies: BTreeMap<RunId, Vec<(u32, Bytes)>>,
    /// By route, the least and the most that a session or a join can have cost.
    pub purchases: BTreeMap<&'static str, (u128, u128)>,
    pub has_opened_session: bool,
    /// By reference, who was paid and how much. One that failed has 0.
    pub payouts: BTreeMap<Digest, (Creditor, u128)>,
    pub faults: Vec<String>,
    pub trace: Vec<String>,
    pub seen: BTreeSet<String>,
}

pub struct World {
    state: Mutex<State>,
    pub sabotage: Option<Sabotage>,
    pub crash: Notify,
    /// Wakes the journal's writer.
    pub activity: Notify,
}

impl World {
    pub fn new(seed: u64, sabotage: Option<Sabotage>) -> Self {
        let state = State {
            rng: StdRng::seed_from_u64(seed),
            epoch: None,
            epoch_time: START,
            points_to_crash: None,
            crashes: 0,
            transfers: BTreeMap::new(),
            visits: Vec::new(),
            replies: BTreeMap::new(),
            purchases: BTreeMap::new(),
            has_opened_session: false,
            payouts: BTreeMap::new(),
            faults: Vec::new(),
            trace: Vec::new(),
            seen: BTreeSet::new(),
        };
        Self { state: Mutex::new(state), sabotage, crash: Notify::new(), activity: Notify::new() }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn now(&self) -> Timestamp {
        let state = self.state();
        state.epoch_time + state.epoch.map_or(Duration::ZERO, |epoch| epoch.elapsed())
    }

    pub fn below(&self, ceiling: u64) -> u64 {
        self.state().rng.random_range(0..ceiling)
    }

    pub fn one_in(&self, chances: u64) -> bool {
        self.below(chances) == 0
    }

    /// Mostly short, and now and then long enough to reorder everything.
    pub fn delay(&self) -> Duration {
        Duration::from_millis(self.below(if self.one_in(12) { 4000 } else { 60 }))
    }

    pub fn log(&self, line: String) {
        let millis = self.now().since(START).as_millis();
        self.state().trace.push(format!("{millis:>7} {line}"));
    }

    pub fn saw(&self, what: &str) {
        self.state().seen.insert(what.to_owned());
    }

    /// Never returns if the process is to crash here.
    pub async fn point(&self, name: &'static str) {
        self.activity.notify_one();
        let is_now = {
            let mut state = self.state();
            let left = state.points_to_crash;
            state.points_to_crash = left.and_then(|left| left.checked_sub(1));
            left == Some(0)
        };
        if is_now {
            self.log(format!("crash {name}"));
            self.saw(&format!("crash {name}"));
            self.crash.notify_one();
            std::future::pending::<()>().await;
        }
    }

    pub async fn pause_then(&self, name: &'static str) {
        tokio::time::sleep(self.delay()).await;
        self.point(name).await;
    }
}
