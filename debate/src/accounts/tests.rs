//! Tests of the accounts' services together, on a real store and a simulated clock.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use axum::Router;
use http::StatusCode;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tollmesh_core::money::Usd;
use tollmesh_core::time::Timestamp;

use super::admission::AdmissionRequest;
use super::balance::BalanceState;
use super::caller::{Caller, Identity};
use super::delivery::Delivery;
use super::jobs::Job;
use super::permit::{DebateOutcome, DebatePermit};
use super::sealing::SealingKey;
use super::*;
use crate::error::ApiError;
use crate::money::Micros;
use crate::record::{Dialect, Record, Status};
use crate::store::{KeyRange, ReadRows};

struct Fixture {
    accounts: Accounts,
    store: Store,
    caller: Caller,
    id: String,
    millis: Arc<AtomicU64>,
    _folder: tempfile::TempDir,
}

impl Fixture {
    async fn on(plan: &str) -> Self {
        let (folder, millis) = (tempfile::tempdir().unwrap(), Arc::new(AtomicU64::new(1_800_000_000_000)));
        let (config, plans, time) = (AccountsConfig::default(), Plans::default(), millis.clone());
        let store = Store::open_file(&folder.path().join("debate.redb")).await.unwrap();
        let clock = Clock::new(move || Timestamp::from_millis(time.load(SeqCst)));
        let sealing_key = SealingKey::load_or_create(&folder.path().join("sealing.key")).unwrap();
        let (guard, stopping) = (Guard { allow_loopback: true }, CancellationToken::new());
        let accounts =
            Accounts::open(&config, &plans, guard, &store, &clock, &stopping, sealing_key).await.unwrap();
        let account = accounts.directory.create("a@example.com", plan, None).await.unwrap();
        let (id, plan) = (account.id.clone(), plans.get(plan));
        Self {
            accounts,
            store,
            caller: Caller { identity: Identity::Account(Arc::new(account), None), plan },
            id,
            millis,
            _folder: folder,
        }
    }

    async fn admit(&self, dialect: Dialect, micros: u64) -> Result<DebatePermit, ApiError> {
        self.accounts
            .admission
            .admit(&self.caller, AdmissionRequest::new(dialect, "Is it so?", Usd::micros(micros)))
            .await
    }

    /// Moves the clock forward, and runs the jobs that are then due.
    async fn advance(&self, millis: u64) {
        self.millis.fetch_add(millis, SeqCst);
        let mut worker = self.accounts.job_worker();
        worker.start_due().await.unwrap();
        while worker.wait_for_one().await.is_some() {}
    }
}

async fn finish(permit: DebatePermit, status: Status, micros: u64) -> Record {
    let outcome = DebateOutcome {
        status,
        cost: Usd::micros(micros),
        stats: Default::default(),
        transcript: Default::default(),
    };
    permit.finish(outcome).await.unwrap()
}

#[tokio::test]
async fn a_webhook_is_tried_five_times_on_its_schedule() {
    let (fixture, calls) = (Fixture::on("pro").await, Arc::new(AtomicU64::new(0)));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, counter) = (format!("http://{}/", listener.local_addr().unwrap()), calls.clone());
    let failing =
        Router::new().fallback(async move || (counter.fetch_add(1, SeqCst), StatusCode::BAD_GATEWAY).1);
    tokio::spawn(axum::serve(listener, failing).into_future());
    let (webhook, _) = fixture
        .accounts
        .webhooks
        .create(&fixture.id, fixture.caller.plan(), "Hook".into(), url)
        .await
        .unwrap();
    finish(fixture.admit(Dialect::Consensable, 0).await.unwrap(), Status::Completed, 0).await;

    fixture.advance(0).await;
    for (made, seconds) in (1..).zip([30, 300, 1_800, 7_200]) {
        fixture.advance(seconds * 1000 - 1).await;
        assert_eq!(calls.load(SeqCst), made);
        fixture.advance(1).await;
        assert_eq!(calls.load(SeqCst), made + 1);
    }
    fixture.advance(29 * 86_400_000).await;
    let log =
        async || fixture.store.values::<Delivery>(&webhooks::delivery_rows(&webhook), 10).await.unwrap();
    let [Delivery { attempts, next_attempt_at: None, .. }] = &log().await[..] else { panic!("not given up") };
    assert_eq!((calls.load(SeqCst), attempts.len(), attempts[4].status), (5, 5, Some(502)));
    fixture.advance(86_400_000).await;
    assert!(log().await.is_empty());
}

#[tokio::test]
async fn no_order_of_debates_and_endings_makes_loses_or_overdraws_credit() {
    let (fixture, mut rng) = (Fixture::on("pro").await, StdRng::seed_from_u64(3));
    let (mut open, mut balance, mut refused) = (Vec::<(DebatePermit, u64)>::new(), 0, 0);
    for _ in 0..300 {
        let (amount, reserved) = (rng.random_range(1..1000), open.iter().map(|(_, cap)| cap).sum::<u64>());
        match rng.random_range(0..8) {
            0 => {
                fixture
                    .accounts
                    .ledger
                    .adjust(&fixture.id, Micros(amount), false, String::new())
                    .await
                    .unwrap();
                balance += amount;
            }
            1..4 if !open.is_empty() => {
                let (permit, cap) = open.swap_remove(rng.random_range(0..open.len()));
                let status = [Status::Completed, Status::Failed, Status::Aborted][rng.random_range(0..3)];
                finish(permit, status, amount).await;
                balance -= amount.min(cap);
            }
            _ => {
                let permit = fixture.admit(Dialect::Council, amount).await;
                assert_eq!(permit.is_ok(), reserved + amount <= balance);
                refused += u32::from(permit.is_err());
                open.extend(permit.map(|permit| (permit, amount)));
            }
        }
        let state = BalanceState::read(&fixture.store, &fixture.id).await.unwrap();
        assert_eq!((state.balance.0, state.reserved.0), (balance, open.iter().map(|(_, cap)| cap).sum()));
    }
    assert!(refused > 10);
}

#[tokio::test]
async fn monthly_credits_and_daily_debates_come_back_with_the_calendar() {
    let fixture = Fixture::on("free").await;
    finish(fixture.admit(Dialect::Consensable, 1_000_000).await.unwrap(), Status::Completed, 999_001).await;
    for _ in 0..5 {
        finish(fixture.admit(Dialect::Council, 0).await.unwrap(), Status::Completed, 0).await;
    }
    for (days, has_debates, has_credits) in [(0, false, false), (1, true, false), (31, true, true)] {
        fixture.advance(days * 86_400_000 + 10_000).await;
        let admitted = [
            fixture.admit(Dialect::Council, 0).await.is_ok(),
            fixture.admit(Dialect::Consensable, 0).await.is_ok(),
        ];
        assert_eq!(admitted, [has_debates, has_credits]);
    }
}

#[tokio::test]
async fn every_page_of_history_is_what_a_plain_list_gives() {
    let (fixture, mut rng) = (Fixture::on("unlimited").await, StdRng::seed_from_u64(9));
    let (statuses, mut outcomes) = ([Status::Completed, Status::Failed, Status::Aborted], Vec::new());
    let start = fixture.millis.load(SeqCst);
    for _ in 0..300 {
        fixture.millis.fetch_add(rng.random_range(0..3), SeqCst);
        let permit = fixture.admit(Dialect::Council, 0).await.unwrap();
        outcomes.push(finish(permit, statuses[rng.random_range(0..3)], 0));
    }
    let all = futures_util::future::join_all(outcomes).await;
    for _ in 0..300 {
        let mut time =
            || rng.random_bool(0.5).then(|| Timestamp::from_millis(start + rng.random_range(0..320)));
        let (from, to) = (time(), time());
        let (status, search) =
            (statuses.get(rng.random_range(0..5)).copied(), rng.random_bool(0.2).then(|| "so".into()));
        let (skip, limit) = (rng.random_range(0..120), rng.random_range(1..30));
        let passes = |record: &&Record| {
            status.is_none_or(|status| status == record.status)
                && from.is_none_or(|from| from <= record.created_at)
                && to.is_none_or(|to| record.created_at <= to)
        };
        let expected: Vec<_> = all.iter().rev().filter(passes).map(|record| &record.id).collect();
        let filter = history::Filter { from, to, status, search };
        let page = history::page(&fixture.store, &fixture.id, &filter, skip as u64, limit).await.unwrap();
        assert_eq!(page.total, expected.len() as u64);
        assert!(page.records.iter().map(|record| &record.id).eq(expected.into_iter().skip(skip).take(limit)));
    }
}

#[tokio::test]
async fn a_store_of_a_newer_format_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("debate.redb");
    let store = Store::open_file(&path).await.unwrap();
    let mut transaction = store.begin().await;
    transaction.put("meta/format", &3);
    transaction.commit().await.unwrap();
    store.close().await.unwrap();
    assert_eq!(Store::open_file(&path).await.err(), Some(StoreError::Newer(3)));
}

#[tokio::test]
async fn jobs_and_records_keep_their_stored_names() {
    let jobs = [Job::DeleteRows(vec!["row".into()]), Job::DeleteUnpaidCheckout("id".into())];
    assert_eq!(serde_json::to_string(&jobs).unwrap(), r#"[{"forget":["row"]},{"forget_unpaid":"id"}]"#);
    let fixture = Fixture::on("unlimited").await;
    let record = finish(fixture.admit(Dialect::Council, 0).await.unwrap(), Status::Completed, 0).await;
    assert_eq!(serde_json::to_value(record).unwrap()["tally"]["rounds"], 0);
}

#[tokio::test]
async fn one_accounts_backlog_of_webhooks_does_not_hide_anothers() {
    let (fixture, calls) = (Fixture::on("pro").await, Arc::new(AtomicU64::new(0)));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, counter) = (format!("http://{}/", listener.local_addr().unwrap()), calls.clone());
    let receiver = Router::new().fallback(async move || (counter.fetch_add(1, SeqCst), StatusCode::OK).1);
    tokio::spawn(axum::serve(listener, receiver).into_future());
    let mut transaction = fixture.store.begin().await;
    for number in 0..11_000 {
        let job = Job::Deliver { account: "busy".into(), webhook: "silent".into(), number };
        job.schedule(&mut transaction, Timestamp::from_millis(number));
    }
    transaction.commit().await.unwrap();
    fixture.accounts.webhooks.create(&fixture.id, fixture.caller.plan(), "Hook".into(), url).await.unwrap();
    finish(fixture.admit(Dialect::Consensable, 0).await.unwrap(), Status::Completed, 0).await;

    // The worker is not told that any job has ended, so the busy account's keep their places, as with a receiver
    // that never answers.
    let mut worker = fixture.accounts.job_worker();
    for _ in 0..2 {
        worker.start_due().await.unwrap();
    }
    while worker.wait_for_one().await.is_some() {}
    let backlog = async || fixture.store.rows(&KeyRange::under("backlog/"), usize::MAX).await.unwrap().len();
    assert_eq!((calls.load(SeqCst), backlog().await), (1, 11_000 - 8));
    fixture.advance(0).await;
    assert_eq!(backlog().await, 11_000 - 16);
}
