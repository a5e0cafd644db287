//! The one task that speaks for a member: it takes the turns, follows the log, and joins again after a failure.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio::try_join;
use tollmesh_core::limits::Limits;
use tollmesh_core::payment::{MoneyKind, PaymentId};

use super::sql::{BATCHES_PER_PAGE, BEGIN, Logged, Sql, is_archived};
use super::{Applicant, Cluster, Member, News, Pass, RETRY, Sharing};
use crate::disk::{Disk, Edit, MemoryDisk};
use crate::journal::books::Books;
use crate::journal::identity::Identity;
use crate::journal::table::META;
use crate::journal::writer::Waiters;
use crate::journal::{Journal, Shared, log};
use crate::postgres::{Database, DatabaseUrl, within};
use crate::{JournalError, encode};

/// How often the 10-second lease is renewed. That is also the poll behind the notifications.
const TEND_INTERVAL: Duration = Duration::from_secs(1);
/// Longer than the 3 seconds for which a frozen member can hold the lock.
const TURN_TIMEOUT: Duration = Duration::from_secs(8);
const LOAD_TIMEOUT: Duration = Duration::from_secs(300);
/// An operation whose task does not run within this time waits for a later turn.
const PASS_TIMEOUT: Duration = Duration::from_millis(100);
const READERS: usize = 4;

struct Driver {
    journal: Journal,
    cluster: Arc<Cluster>,
    /// The records, which `journal` reads.
    copy: Arc<MemoryDisk>,
    database: Database,
    kind: MoneyKind,
    /// As the database has it.
    url: String,
    me: Member,
    turns: u64,
    tend_at: Instant,
    /// Those who wait for the cycle that is under way.
    waiters: Waiters,
}

impl Journal {
    /// Joins the journal in a database, and makes it if there is none.
    pub async fn connect(
        database: &DatabaseUrl,
        kind: MoneyKind,
        limits: &Limits,
    ) -> Result<Self, JournalError> {
        let database = Database::new(database.clone())?;
        let cluster = Arc::new(Cluster {
            reads: database.pool(READERS),
            wake: Notify::new(),
            queue: Mutex::default(),
            open: RwLock::default(),
            heard: AtomicU64::new(0),
            term: watch::Sender::new(0),
            followers: RwLock::default(),
            url: Mutex::default(),
            stop: Mutex::default(),
        });
        let sql = connect(&database, &cluster).await?;
        within(TURN_TIMEOUT, found(&sql, kind)).await?;
        let (identity, records, books) = load(&sql, kind).await?;
        let copy = Arc::new(MemoryDisk::default());
        let journal = Self(Arc::new(Shared::new(
            Books::default(),
            copy.clone(),
            limits,
            identity,
            Some(cluster.clone()),
        )));
        let (url, tend_at) = (String::new(), Instant::now());
        let mut driver = Driver {
            journal: journal.clone(),
            cluster,
            copy,
            database,
            kind,
            url,
            me: 0,
            turns: 0,
            tend_at,
            waiters: Waiters::default(),
        };
        driver.join(&sql, records, books).await?;
        tokio::spawn(driver.run(sql));
        Ok(journal)
    }
}

async fn connect(database: &Database, cluster: &Arc<Cluster>) -> Result<Sql, JournalError> {
    let cluster = cluster.clone();
    // A lost connection counts as news, so that it is found at once.
    let heard =
        move |next: Option<&str>| cluster.hear(next.map_or(u64::MAX, |next| next.parse().unwrap_or(0)));
    let connection = database.connect(heard).await?;
    within(LOAD_TIMEOUT, Sql::prepare(connection)).await
}

/// Gives a new journal its identity.
async fn found(sql: &Sql, kind: MoneyKind) -> Result<(), JournalError> {
    sql.run(BEGIN).await?;
    if sql.record(META, b"format").await?.is_none() && sql.since(0).await?.is_empty() {
        sql.write(&Identity::read_or_make(&MemoryDisk::default(), kind)?.1).await?;
    }
    sql.run("COMMIT").await
}

async fn load(sql: &Sql, kind: MoneyKind) -> Result<(Identity, MemoryDisk, Books), JournalError> {
    let reading = async {
        sql.run("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
        let disk = sql.snapshot().await?;
        sql.run("COMMIT").await.map(|()| disk)
    };
    let disk = within(LOAD_TIMEOUT, reading).await?;
    let replaying = tokio::task::spawn_blocking(move || {
        let (identity, _) = Identity::read_or_make(&disk, kind)?;
        let books = log::replay(&disk, Some(Sharing::default()))?;
        disk.drop_log();
        Ok((identity, disk, books))
    });
    replaying.await.map_err(|_| JournalError::Closed)?
}

impl Driver {
    async fn run(mut self, mut sql: Sql) {
        loop {
            let _ = timeout_at(self.tend_at, self.cluster.wake.notified()).await;
            let stop = self.cluster.stop.lock().take();
            let cycled = within(TURN_TIMEOUT, self.cycle(&sql)).await;
            if let Some(stop) = stop {
                self.end_term(JournalError::Closed);
                let left = within(TURN_TIMEOUT, async {
                    cycled?;
                    sql.leave(self.me).await
                })
                .await;
                return drop(stop.send(left));
            }
            if let Err(error) = cycled {
                drop(sql);
                tracing::error!(
                    "{} was lost, and nothing is charged until it is back: {error}",
                    self.database.url
                );
                let Some(rejoined) = self.rejoin().await else { return };
                sql = rejoined;
                tracing::info!("{} is back", self.database.url);
            }
        }
    }

    /// `None` if the journal is closed meanwhile.
    async fn rejoin(&mut self) -> Option<Sql> {
        let mut last_complaint = None;
        loop {
            self.end_term(JournalError::Away);
            let stop = self.cluster.stop.lock().take();
            if let Some(stop) = stop {
                self.end_term(JournalError::Closed);
                return stop.send(Ok(())).ok().and(None);
            }
            let attempt = async {
                let sql = connect(&self.database, &self.cluster).await?;
                // So that what it held is taken up at once.
                within(TURN_TIMEOUT, sql.leave(self.me)).await?;
                let (identity, records, books) = load(&sql, self.kind).await?;
                if identity.server_key != *self.journal.server_key() {
                    return Err(JournalError::Refused("it now holds another journal, or none".into()));
                }
                self.join(&sql, records, books).await.map(|()| sql)
            };
            match attempt.await {
                Ok(sql) => return Some(sql),
                Err(error) if last_complaint.as_ref() != Some(&error) => {
                    tracing::warn!("{} is still away: {error}", self.database.url);
                    last_complaint = Some(error);
                }
                Err(_) => {}
            }
            sleep(RETRY).await;
        }
    }

    async fn join(&mut self, sql: &Sql, records: MemoryDisk, mut books: Books) -> Result<(), JournalError> {
        self.cluster.heard.store(0, Relaxed);
        self.me = within(TURN_TIMEOUT, sql.join(&self.url, books.log.next)).await?;
        books.sharing().me = self.me;
        books.term = *self.cluster.term.borrow();
        self.copy.replace(records);
        self.journal.0.url_writes.take_from(&books.url_writes);
        books.url_writes = self.journal.0.url_writes.clone();
        let old = std::mem::replace(&mut *self.journal.0.books.lock(), books);
        tokio::task::spawn_blocking(|| drop(old));
        self.cluster.tell(News::Everything);
        self.tend_at = Instant::now();
        within(TURN_TIMEOUT, self.cycle(sql)).await
    }

    /// Nothing that was under way may be taken to have happened, or not to have.
    fn end_term(&mut self, why: JournalError) {
        *self.cluster.open.write() = None;
        let mut books = self.journal.0.books.lock();
        books.term += 1;
        self.cluster.term.send_replace(books.term);
        books.failure = Some(why.clone());
        self.cluster.queue.lock().clear();
        std::mem::take(&mut self.waiters).tell(Err(why.clone()));
        std::mem::take(&mut books.waiters).tell(Err(why));
    }

    async fn cycle(&mut self, sql: &Sql) -> Result<(), JournalError> {
        let url = self.cluster.url.lock().clone();
        let is_tending =
            std::mem::replace(&mut self.url, url.clone()) != url || Instant::now() >= self.tend_at;
        let (needs_turn, next) = {
            let mut books = self.journal.books()?;
            let has_changes = !books.sharing().deferred.is_empty() || books.staged.is_waiting();
            let needs_turn = is_tending || has_changes || !self.cluster.queue.lock().is_empty();
            if !needs_turn {
                self.waiters = std::mem::take(&mut books.waiters);
            }
            (needs_turn, books.log.next)
        };
        if needs_turn {
            self.take_turn(sql, is_tending).await?;
        } else if !self.waiters.is_empty() || self.cluster.heard.load(Relaxed) > next {
            self.catch_up(sql, sql.since(next).await?).await?;
        }
        std::mem::take(&mut self.waiters).tell(Ok(()));
        Ok(())
    }

    async fn catch_up(&self, sql: &Sql, mut page: Vec<Logged>) -> Result<(), JournalError> {
        loop {
            let (is_full, next) = (page.len() == BATCHES_PER_PAGE, page.last().map(|last| last.number + 1));
            page.iter().try_for_each(|batch| self.journal.apply(&self.cluster, batch))?;
            let Some(next) = next.filter(|_| is_full) else { return Ok(()) };
            page = sql.since(next).await?;
        }
    }

    async fn take_turn(&mut self, sql: &Sql, is_tending: bool) -> Result<(), JournalError> {
        let mut applicants = std::mem::take(&mut *self.cluster.queue.lock());
        let payments: Vec<PaymentId> = applicants.iter().filter_map(|one| one.payment).collect();
        let (next, needed_from) =
            self.journal.books().map(|books| (books.log.next, books.log.needed_from))?;
        let tend =
            async { if is_tending { sql.tend(self.me, &self.url, next, needed_from).await } else { Ok(()) } };
        // One round trip: the statements leave together, in this order.
        let ((), (), standing, page, spent) =
            try_join!(biased; sql.run(BEGIN), tend, sql.standing(), sql.since(next), sql.spent(&payments))?;
        if is_tending {
            self.tend_at = Instant::now() + TEND_INTERVAL;
        }
        if !standing.members.contains_key(&self.me) {
            return Err(JournalError::Io("this coordinator's lease has lapsed".into()));
        }
        self.catch_up(sql, page).await?;

        let window = self.journal.limits().payment_window;
        let has_new_members = {
            let mut books = self.journal.books()?;
            if books.log.next != standing.next_batch {
                return Err(JournalError::Io("the database has lost writes that it had confirmed".into()));
            }
            // Those who came meanwhile need no turn of their own, unless a payment must be looked up.
            applicants.extend(self.cluster.queue.lock().extract_if(.., |one| one.payment.is_none()));
            books.sharing().spent = spent;
            books.do_deferred(window);
            books.set_members(standing.members)
        };
        if has_new_members {
            self.cluster.tell(News::Members);
        }
        self.admit(applicants).await;

        let (rows, edits) = {
            let mut books = self.journal.books()?;
            books.do_deferred(window);
            let is_eldest = books.sharing().is_eldest();
            let rows = books.take_shared_rows(is_eldest);
            let edits: Vec<Edit> = books.staged.start_writing().collect();
            self.waiters = std::mem::take(&mut books.waiters);
            (rows, edits)
        };
        let copied: Vec<Edit> = edits.iter().filter(|edit| !is_archived(&edit.table)).cloned().collect();
        if let Some((number, rows)) = rows {
            let batch = Logged { number, rows, edits: encode(&copied) };
            try_join!(sql.append(&batch), sql.write(&edits))?;
        }
        sql.run("COMMIT").await?;
        self.copy.write(&copied)?;
        self.journal.books()?.staged.finish_writing();
        Ok(())
    }

    /// Lets the waiting operations run, each in its own task.
    async fn admit(&mut self, applicants: Vec<Applicant>) {
        self.turns += 1;
        let (open, mut closed) = mpsc::channel(1);
        *self.cluster.open.write() = Some(self.turns);
        for Applicant { pass, .. } in applicants {
            let _ = pass.send(Pass { turn: self.turns, _open: open.clone() });
        }
        drop(open);
        let _ = timeout(PASS_TIMEOUT, closed.recv()).await;
        *self.cluster.open.write() = None;
    }
}
