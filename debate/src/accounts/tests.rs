//! The accounts on a simulated clock.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use axum::Router;
use http::StatusCode;
use rand::{Rng, SeedableRng, rngs::StdRng};
use tollmesh_core::money::Usd;

use super::books::Books;
use super::caller::Who;
use super::upkeep::Worker;
use super::webhooks::delivery::{self, Delivery};
use super::*;
use crate::dollars::Micros;
use crate::record::{Dialect, Record, Status};

struct Bench {
    accounts: Arc<Accounts>,
    caller: Caller,
    id: String,
    millis: Arc<AtomicU64>,
    _folder: tempfile::TempDir,
}

impl Bench {
    async fn on(plan: &str) -> Self {
        let (folder, millis) = (tempfile::tempdir().unwrap(), Arc::new(AtomicU64::new(1_800_000_000_000)));
        let (mut config, clock) = (Config::default(), millis.clone());
        config.upstream.allow_loopback = true;
        let store = Store::open_file(&folder.path().join("debate.redb")).await.unwrap();
        let clock = Box::new(move || Timestamp::from_millis(clock.load(SeqCst)));
        let accounts = Accounts::open_on(clock, &config, store, CancellationToken::new()).await.unwrap();
        let account = accounts.create("a@example.com", plan, None).await.unwrap();
        let (id, plan) = (account.id.clone(), accounts.plans.get(plan));
        Self {
            accounts,
            caller: Caller { who: Who::Member(Arc::new(account), None), plan },
            id,
            millis,
            _folder: folder,
        }
    }

    async fn admit(&self, dialect: Dialect, micros: u64) -> Result<Ticket, Refusal> {
        self.accounts.admit(&self.caller, Application::new(dialect, "Is it so?", Usd::micros(micros))).await
    }

    async fn after(&self, millis: u64) {
        self.millis.fetch_add(millis, SeqCst);
        let mut worker = Worker::default();
        worker.start_due(&self.accounts).await.unwrap();
        while worker.one_ends().await.is_some() {}
    }
}

async fn finish(ticket: Ticket, status: Status, micros: u64) -> Record {
    let ending = Ending {
        status,
        cost: Usd::micros(micros),
        tally: Default::default(),
        transcript: Default::default(),
    };
    ticket.finish(ending).await.unwrap()
}

#[tokio::test]
async fn a_webhook_is_tried_five_times_on_its_schedule() {
    let (bench, calls) = (Bench::on("pro").await, Arc::new(AtomicU64::new(0)));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, counter) = (format!("http://{}/", listener.local_addr().unwrap()), calls.clone());
    let failing =
        Router::new().fallback(async move || (counter.fetch_add(1, SeqCst), StatusCode::BAD_GATEWAY).1);
    tokio::spawn(axum::serve(listener, failing).into_future());
    let webhook =
        bench.accounts.create_webhook(&bench.id, bench.caller.plan(), "Hook".into(), url).await.unwrap();
    finish(bench.admit(Dialect::Consensable, 0).await.unwrap(), Status::Completed, 0).await;

    bench.after(0).await;
    for (made, seconds) in (1..).zip([30, 300, 1_800, 7_200]) {
        bench.after(seconds * 1000 - 1).await;
        assert_eq!(calls.load(SeqCst), made);
        bench.after(1).await;
        assert_eq!(calls.load(SeqCst), made + 1);
    }
    bench.after(29 * 86_400_000).await;
    let log = async || bench.accounts.store.values::<Delivery>(&delivery::rows(&webhook), 10).await.unwrap();
    let [Delivery { attempts, next_attempt_at: None, .. }] = &log().await[..] else { panic!("not given up") };
    assert_eq!((calls.load(SeqCst), attempts.len(), attempts[4].status), (5, 5, Some(502)));
    bench.after(86_400_000).await;
    assert!(log().await.is_empty());
}

#[tokio::test]
async fn no_order_of_debates_and_endings_makes_loses_or_overdraws_credit() {
    let (bench, mut rng) = (Bench::on("pro").await, StdRng::seed_from_u64(3));
    let (mut open, mut balance, mut refused) = (Vec::<(Ticket, u64)>::new(), 0, 0);
    for _ in 0..300 {
        let (amount, reserved) = (rng.random_range(1..1000), open.iter().map(|(_, cap)| cap).sum::<u64>());
        match rng.random_range(0..8) {
            0 => {
                bench.accounts.adjust(&bench.id, Micros(amount), false, String::new()).await.unwrap();
                balance += amount;
            }
            1..4 if !open.is_empty() => {
                let (ticket, cap) = open.swap_remove(rng.random_range(0..open.len()));
                let status = [Status::Completed, Status::Failed, Status::Aborted][rng.random_range(0..3)];
                finish(ticket, status, amount).await;
                balance -= if status == Status::Completed { amount.min(cap) } else { 0 };
            }
            _ => {
                let ticket = bench.admit(Dialect::Council, amount).await;
                assert_eq!(ticket.is_ok(), reserved + amount <= balance);
                refused += u32::from(ticket.is_err());
                open.extend(ticket.map(|ticket| (ticket, amount)));
            }
        }
        let books = Books::read(&bench.accounts.store, &bench.id).await.unwrap();
        assert_eq!((books.balance.0, books.reserved.0), (balance, open.iter().map(|(_, cap)| cap).sum()));
    }
    assert!(refused > 10);
}

#[tokio::test]
async fn monthly_credits_and_daily_debates_come_back_with_the_calendar() {
    let bench = Bench::on("free").await;
    finish(bench.admit(Dialect::Consensable, 1_000_000).await.unwrap(), Status::Completed, 999_001).await;
    for _ in 0..5 {
        finish(bench.admit(Dialect::Council, 0).await.unwrap(), Status::Completed, 0).await;
    }
    for (days, has_debates, has_credits) in [(0, false, false), (1, true, false), (31, true, true)] {
        bench.after(days * 86_400_000 + 10_000).await;
        let admitted = [
            bench.admit(Dialect::Council, 0).await.is_ok(),
            bench.admit(Dialect::Consensable, 0).await.is_ok(),
        ];
        assert_eq!(admitted, [has_debates, has_credits]);
    }
}

#[tokio::test]
async fn every_page_of_history_is_what_a_plain_list_gives() {
    let (bench, mut rng) = (Bench::on("unlimited").await, StdRng::seed_from_u64(9));
    let (statuses, mut endings) = ([Status::Completed, Status::Failed, Status::Aborted], Vec::new());
    let start = bench.accounts.now().millis();
    for _ in 0..300 {
        bench.millis.fetch_add(rng.random_range(0..3), SeqCst);
        let ticket = bench.admit(Dialect::Council, 0).await.unwrap();
        endings.push(finish(ticket, statuses[rng.random_range(0..3)], 0));
    }
    let all = futures_util::future::join_all(endings).await;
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
        let page =
            history::page(&bench.accounts.store, &bench.id, &filter, skip as u64, limit).await.unwrap();
        assert_eq!(page.total, expected.len() as u64);
        assert!(page.records.iter().map(|record| &record.id).eq(expected.into_iter().skip(skip).take(limit)));
    }
}

#[tokio::test]
async fn a_store_of_a_newer_format_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("debate.redb");
    let store = Store::open_file(&path).await.unwrap();
    let mut change = store.begin().await;
    change.put("meta/format", &2);
    change.commit().await.unwrap();
    store.close().await.unwrap();
    assert_eq!(Store::open_file(&path).await.err(), Some(StoreError::Newer(2)));
}
