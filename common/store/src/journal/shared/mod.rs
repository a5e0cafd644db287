//! One journal for several coordinators, in PostgreSQL.
//!
//! Each **member** holds the whole books in memory, as a copy of one log in the database. It changes
//! them only in a **turn**: one transaction, in which it takes the database's lock, checks that it is
//! still a member, applies what others have logged, runs all its waiting operations, and logs the result.
//! So the operations are the embedded journal's own, and see the books as they truly are.
//!
//! A member's number is its fencing number, and its lease covers every run that it holds. When anything
//! goes wrong it ends its **term** as a crash would: what it held is void, and it reads the books again
//! and joins under a new number.

mod driver;
mod following;
mod locks;
mod moving;
mod sql;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use deadpool_postgres::Pool;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tollmesh_core::key::{RequestKey, UrlKey};
use tollmesh_core::payment::PaymentId;
use tollmesh_core::reply::UrlWrite;
use tollmesh_core::run::{Event, RunId};
use tollmesh_core::time::Timestamp;

pub use self::locks::Lock;
pub use self::moving::{Moved, move_to};
use super::books::Books;
use super::{Earner, Journal};
use crate::JournalError;

/// How long a task that failed waits before it begins again.
const RETRY: Duration = Duration::from_millis(200);

pub(super) type Member = u64;
type Follower = Box<dyn Fn(News<'_>) + Send + Sync>;

/// What another member did, for those who keep something derived from the books.
#[derive(Clone, Copy)]
pub enum News<'a> {
    /// A row of [`super::Records`] changed.
    Record { table: &'a str, key: &'a [u8] },
    /// A request that had a reply has a newer one.
    Reply(&'a RequestKey),
    /// A coordinator came or went.
    Members,
    /// The books were read again, so anything may have changed.
    Everything,
}

pub(super) struct Cluster {
    pub(super) reads: Pool,
    wake: Notify,
    queue: Mutex<Vec<Applicant>>,
    /// The number of the turn that is open. An operation holds this while it runs.
    open: RwLock<Option<u64>>,
    /// The batch after the last that another member announced.
    heard: AtomicU64,
    term: watch::Sender<u32>,
    followers: RwLock<Vec<Follower>>,
    url: Mutex<String>,
    stop: Mutex<Option<Stop>>,
}

type Stop = std::sync::mpsc::Sender<Result<(), JournalError>>;

/// An operation that waits for a turn.
struct Applicant {
    /// To be looked up among the spent ones.
    payment: Option<PaymentId>,
    pass: oneshot::Sender<Pass>,
}

/// Its turn closes when all of them are dropped.
struct Pass {
    turn: u64,
    _open: mpsc::Sender<()>,
}

/// What the books hold only when they are shared.
#[derive(Default)]
pub(super) struct Sharing {
    pub me: Member,
    /// With the URL at which nodes reach each.
    members: BTreeMap<Member, String>,
    /// The runs that other members hold.
    pub owners: BTreeMap<RunId, Member>,
    deferred: Vec<Deferred>,
    /// Of the payments that this turn's operations brought.
    pub spent: BTreeSet<PaymentId>,
}

/// What is done to a held run, which nobody else can change meanwhile, and so waits for the next turn.
pub(super) enum Deferred {
    Step {
        id: RunId,
        event: Event,
        earner: Option<Earner>,
        now: Timestamp,
        reply: Option<Vec<u8>>,
    },
    Release(RunId),
    /// It waits for a turn too, because only then is the newest run of all coordinators known.
    Write(UrlKey, UrlWrite),
}

impl Sharing {
    fn is_eldest(&self) -> bool {
        self.members.keys().next() == Some(&self.me)
    }
}

impl Cluster {
    pub(super) fn wake(&self) {
        self.wake.notify_one();
    }

    fn hear(&self, next: u64) {
        self.heard.fetch_max(next, Relaxed);
        self.wake();
    }

    fn tell(&self, news: News<'_>) {
        self.followers.read().iter().for_each(|follower| follower(news));
    }

    /// Asks the driver to write what is left and leave, and waits for that. Blocks.
    pub(super) fn close(&self) -> Result<(), JournalError> {
        let (stop, stopped) = std::sync::mpsc::channel();
        *self.stop.lock() = Some(stop);
        self.wake();
        stopped.recv().unwrap_or(Err(JournalError::Closed))
    }
}

impl Journal {
    pub fn is_shared(&self) -> bool {
        self.0.cluster.is_some()
    }

    /// Runs `operation` when the books may be changed, which for an embedded journal is always.
    pub(super) async fn in_turn<T>(
        &self,
        payment: Option<PaymentId>,
        operation: impl FnOnce() -> T,
    ) -> Result<T, JournalError> {
        let Some(cluster) = &self.0.cluster else { return Ok(operation()) };
        loop {
            let (pass, granted) = oneshot::channel();
            // Under the books' lock, or a failure could come between the check and the queue.
            self.books().map(|_books| cluster.queue.lock().push(Applicant { payment, pass }))?;
            cluster.wake();
            let pass = granted.await.map_err(|_| JournalError::Away)?;
            if let open = cluster.open.read()
                && *open == Some(pass.turn)
            {
                return Ok(operation());
            }
        }
    }

    pub(super) fn defer(&self, books: &mut Books, deferred: Deferred) {
        let (Some(cluster), Some(sharing)) = (&self.0.cluster, &mut books.sharing) else { return };
        // Others must learn of these at once. Any other step goes with whichever turn comes next.
        if !matches!(&deferred, Deferred::Step { event, .. } if *event != Event::MadePrivate) {
            cluster.wake();
        }
        sharing.deferred.push(deferred);
    }

    /// Ends when this coordinator has all that others had written, and they can read all that it has done.
    pub async fn refresh(&self) -> Result<(), JournalError> {
        if self.is_shared() { self.commit().await } else { Ok(()) }
    }

    /// Whether this is the one coordinator to do what only one should.
    pub fn is_eldest(&self) -> bool {
        self.books().is_ok_and(|books| books.sharing.as_ref().is_none_or(|sharing| sharing.is_eldest()))
    }

    /// Tells the other coordinators of a shared journal where nodes reach this one.
    pub fn announce(&self, url: String) {
        if let Some(cluster) = &self.0.cluster {
            *cluster.url.lock() = url;
            cluster.wake();
        }
    }

    /// Where nodes reach each coordinator of a shared journal.
    pub fn members(&self) -> Vec<String> {
        let books = self.0.books.lock();
        let urls = books.sharing.iter().flat_map(|sharing| sharing.members.values().cloned());
        urls.filter(|url| !url.is_empty()).collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// `follower` is called before any operation sees the change, and with none of the journal's locks held.
    pub fn follow(&self, follower: impl Fn(News<'_>) + Send + Sync + 'static) {
        if let Some(cluster) = &self.0.cluster {
            cluster.followers.write().push(Box::new(follower));
        }
    }

    /// Drops `work` when the present term ends, since another coordinator may then take it up.
    pub async fn in_this_term<T>(&self, work: impl Future<Output = T>) -> Result<T, JournalError> {
        let term = self.books()?.term;
        self.in_term(term, work).await
    }

    pub(super) async fn in_term<T>(
        &self,
        term: u32,
        work: impl Future<Output = T>,
    ) -> Result<T, JournalError> {
        let Some(cluster) = &self.0.cluster else { return Ok(work.await) };
        let mut terms = cluster.term.subscribe();
        tokio::select! {
            biased;
            _ = terms.wait_for(|now| *now != term) => Err(JournalError::Away),
            done = work => Ok(done),
        }
    }

    /// For a task that has failed: whether to begin again, since only a shared journal's failure passes.
    pub async fn may_recover(&self) -> bool {
        tokio::time::sleep(RETRY).await;
        self.is_shared() && self.failure() != Some(JournalError::Closed)
    }
}
