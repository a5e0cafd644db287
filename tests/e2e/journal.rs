//! One suite for the journal, in a data folder and in PostgreSQL.

use std::time::Duration;

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tollmesh_core::digest::Digest;
use tollmesh_core::key::RequestKey;
use tollmesh_core::ledger::{AssetAudit, Entry, EntryKind, Position};
use tollmesh_core::limits::Limits;
use tollmesh_core::money::{Amount, Rate, Usd};
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::{Account, Asset, MoneyKind, Payment, PaymentId, Settlement};
use tollmesh_core::reply::Outcome;
use tollmesh_core::run::{
    Earner, Event, Order, ProductKind, Purchase, RequestOrder, RunId, Service, Share, State,
};
use tollmesh_store::journal::{
    BalanceKey, BeginError, Creditor, NewRun, PaidBy, RefundError, Replied, RunLock,
};
use tollmesh_store::location::{Currency, Location};
use tollmesh_store::{Edit, Journal};
use tollmesh_tests::Postgres;

macro_rules! on_both_stores {
    ($($test:ident),* $(,)?) => {
        mod embedded {
            $(#[tokio::test] async fn $test() { super::$test(super::Books::open(None).await).await })*
        }
        mod on_postgres {
            $(#[tokio::test] async fn $test() {
                super::$test(super::Books::open(Some(super::Postgres::start().await)).await).await
            })*
        }
    };
}

mod unfinal;

on_both_stores!(
    a_payment_is_bound_once_and_stays_used_unless_it_was_refused,
    a_balance_is_never_overdrawn_and_gets_back_what_bought_nothing,
    a_closed_balance_bears_its_fee_even_if_what_had_covered_it_is_refunded,
    a_write_keeps_its_reply_and_one_without_ends_as_unknown,
    a_payout_is_set_aside_once_and_owed_again_if_it_fails,
    a_run_is_refunded_once_however_many_ask,
    folding_leaves_fewer_entries_and_the_same_accounts,
    a_payers_entries_are_found_a_page_at_a_time_also_once_they_are_folded,
    records_are_kept_in_order_and_a_condition_guards_them,
    random_business_balances_and_reads_back_the_same,
);

const BALANCE: Digest = Digest([7; 32]);
const NODE: NodeId = NodeId([1; 6]);
const WINDOW: Duration = Duration::from_secs(2);

struct Books {
    journal: Journal,
    folder: tempfile::TempDir,
    database: Option<Postgres>,
}

#[derive(Clone, Copy)]
enum Money<'a> {
    /// Its number, and its amount.
    Payment(u32, u128),
    /// Ten units from this balance.
    Debit(&'a BalanceKey),
}

fn payer() -> Account {
    Account { address: "payer".into(), asset: Asset { network: "net".into(), token: "token".into() } }
}

fn key(n: u8) -> RequestKey {
    RequestKey(Digest([n; 32]))
}

fn request(n: u8, safe: bool) -> Order {
    let order =
        RequestOrder { key: key(n), content: None, ttl_millis: 900_000, safe, service: Service::Proxy };
    Order::Request(order)
}

async fn open(folder: &tempfile::TempDir, database: Option<&Postgres>) -> Journal {
    let location = match database {
        Some(database) => Location::Database(database.url().parse().unwrap()),
        None => Location::Folder(folder.path().to_owned()),
    };
    // A unit is a cent.
    let rates = [(payer().asset, Rate::new(2, Usd::dollars(1)).unwrap())].into_iter().collect();
    let currency = Currency { kind: MoneyKind::Test, rates };
    location.open(currency, Limits { payment_window: WINDOW, ..Limits::default() }).await.unwrap()
}

impl Books {
    async fn open(database: Option<Postgres>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { journal: open(&folder, database.as_ref()).await, folder, database }
    }

    async fn reopen(self) -> Self {
        let Self { journal, folder, database } = self;
        journal.close().await.unwrap();
        drop(journal);
        Self { journal: open(&folder, database.as_ref()).await, folder, database }
    }

    async fn after_the_window(&self) {
        tokio::time::sleep(WINDOW + Duration::from_millis(200)).await;
        while self.journal.runs.sweep().await.unwrap() {}
    }

    async fn step(&self, lock: &RunLock, event: Event) {
        lock.commit(event, None, Vec::new(), self.journal.now()).await.unwrap();
    }

    async fn begin(&self, order: Order, money: Money<'_>) -> Result<RunLock, BeginError> {
        let new = NewRun {
            order,
            route: "POST /proxy".into(),
            host: None,
            deposit_to: None,
            claims: Default::default(),
        };
        match money {
            Money::Debit(key) => {
                self.journal.runs.begin(new, PaidBy::Balance { key, amount: Amount::new(10) }).await
            }
            Money::Payment(n, units) => {
                let payment = Payment {
                    id: PaymentId::of(&[&n.to_be_bytes()]),
                    payer: payer(),
                    amount: Amount::new(units),
                    usd: Usd::ZERO,
                    expires_at: Default::default(),
                    evidence: "e".into(),
                };
                let (payment, price) = (&payment, payment.amount);
                let has_credit = self.journal.balances.credit(&payer()).await? >= price;
                let paid_by = if has_credit {
                    PaidBy::Credit { payment, price }
                } else {
                    PaidBy::Payment { payment, price }
                };
                self.journal.runs.begin(new, paid_by).await
            }
        }
    }

    async fn paid(&self, order: Order, money: Money<'_>) -> Result<RunLock, BeginError> {
        let lock = self.begin(order, money).await?;
        if lock.run().run.state == State::Settling {
            self.step(&lock, Event::Settled(Settlement::landed("tx"))).await;
        }
        Ok(lock)
    }

    async fn serve(&self, lock: RunLock) -> RunId {
        self.step(&lock, Event::Connected { content: None }).await;
        let replied = Replied {
            outcome: Outcome::TooLarge,
            content: None,
            earlier: &[],
            cached: &[],
            earner: Some(Earner { node: NODE, share: Share::of(4, 5) }),
            cost: None,
            url_write: None,
        };
        lock.reply(replied, true, self.journal.now()).unwrap().1.unwrap().await.unwrap();
        lock.id()
    }

    async fn buy_balance(&self, units: u128) -> BalanceKey {
        self.buy_balance_at_a_fee(units, 0).await
    }

    async fn buy_balance_at_a_fee(&self, units: u128, fee: u128) -> BalanceKey {
        let purchase = Purchase {
            product: ProductKind::Balance,
            terms: "".into(),
            claim: None,
            salt: [0; 16],
            secret_digest: BALANCE,
        };
        let lock = self.begin(Order::Purchase(Box::new(purchase)), Money::Payment(0, units)).await.unwrap();
        if lock.run().run.state == State::Settling {
            let landed =
                Settlement::Landed { transaction: "tx".into(), fee: Amount::new(fee), is_final: true };
            self.step(&lock, Event::Settled(landed)).await;
        }
        self.step(&lock, Event::Delivered).await;
        BalanceKey::clone(&self.journal.balances.key(BALANCE).await.unwrap().unwrap())
    }

    async fn audit(&self) -> AssetAudit {
        let audit = self.journal.ledger.audit().await.unwrap().into_values().next().unwrap_or_default();
        assert!(audit.is_balanced(), "{audit:?}");
        audit
    }

    async fn entries(&self) -> Vec<Entry> {
        self.journal.ledger.page(Position::default()..Position::END, 100_000).await.unwrap()
    }
}

async fn a_payment_is_bound_once_and_stays_used_unless_it_was_refused(mut books: Books) {
    let payment = Money::Payment(1, 10);
    let refused = books.begin(request(0, true), payment).await.unwrap();
    books.step(&refused, Event::Settled(Settlement::Refused { reason: "".into() })).await;
    drop(refused);
    let racing = join_all((1..=20).map(|n| books.paid(request(n, true), payment))).await;
    let refusals = racing.into_iter().filter_map(Result::err);
    assert_eq!(refusals.filter(|error| *error == BeginError::PaymentUsed).count(), 19);
    books.after_the_window().await;
    for _ in 0..2 {
        assert_eq!(books.paid(request(99, true), payment).await.err(), Some(BeginError::PaymentUsed));
        assert_eq!(books.audit().await.in_credits, Amount::new(10));
        let runs = books.journal.payments.page(RunId(0)..RunId::MAX, false, 10).await.unwrap();
        assert_eq!(runs.iter().map(|run| run.refunded().units()).collect::<Vec<_>>(), [10]);
        books = books.reopen().await;
    }
}

async fn a_balance_is_never_overdrawn_and_gets_back_what_bought_nothing(mut books: Books) {
    let key = books.buy_balance(55).await;
    let racing = join_all((0..50).map(|n| books.paid(request(n, true), Money::Debit(&key)))).await;
    let mut locks: Vec<_> = racing.into_iter().flatten().collect();
    assert_eq!(locks.len(), 5);
    books.serve(locks.remove(0)).await;
    drop(locks);
    books = books.reopen().await;
    books.after_the_window().await;
    assert_eq!(books.journal.balances.left(&key).await.unwrap(), Amount::new(45));
    assert_eq!(books.journal.balances.close(&key).await.unwrap(), Some(Amount::new(45)));
    assert_eq!(books.paid(request(99, true), Money::Debit(&key)).await.err(), Some(BeginError::UnknownKey));
    assert_eq!(books.audit().await.in_credits, Amount::new(45));
}

async fn a_closed_balance_bears_its_fee_even_if_what_had_covered_it_is_refunded(books: Books) {
    let key = books.buy_balance_at_a_fee(100, 14).await;
    books.serve(books.paid(request(1, true), Money::Debit(&key)).await.unwrap()).await;
    let held = books.paid(request(2, true), Money::Debit(&key)).await.unwrap();
    assert_eq!(books.journal.balances.close(&key).await.unwrap(), Some(Amount::new(80)));
    drop(held);
    books.after_the_window().await;
    books.journal.balances.drain_closed().await.unwrap();
    assert_eq!(books.audit().await.in_credits, Amount::new(86));
}

async fn a_write_keeps_its_reply_and_one_without_ends_as_unknown(mut books: Books) {
    books.serve(books.paid(request(1, false), Money::Payment(1, 10)).await.unwrap()).await;
    let lock = books.paid(request(2, false), Money::Payment(2, 10)).await.unwrap();
    books.step(&lock, Event::Connected { content: None }).await;
    let sent = books.journal.runs.get(lock.id()).await.unwrap().unwrap();
    assert!(books.journal.runs.lock(&sent).await.unwrap().is_none());
    drop(lock);
    books = books.reopen().await;
    for (n, outcome) in [(1_u32, Outcome::TooLarge), (2, Outcome::Unknown)] {
        let run = books.journal.runs.of_payment(PaymentId::of(&[&n.to_be_bytes()])).await.unwrap().unwrap();
        assert_eq!(books.journal.runs.reply(&run).await.unwrap().unwrap().recorded.outcome, outcome);
    }
    assert_eq!(books.audit().await.served, Amount::new(20));
}

async fn a_payout_is_set_aside_once_and_owed_again_if_it_fails(mut books: Books) {
    books.serve(books.paid(request(1, true), Money::Payment(1, 100)).await.unwrap()).await;
    for (transaction, owed, paid) in [(None, 80, 0), (Some("tx"), 0, 80)] {
        let amounts =
            tollmesh_store::journal::PayoutAmounts { amount: Amount::new(80), ..Default::default() };
        let begin = |()| books.journal.payouts.begin(Creditor::Node(NODE), payer(), amounts);
        assert_eq!(join_all([(); 3].map(begin)).await.into_iter().filter_map(Result::unwrap).count(), 1);
        books = books.reopen().await;
        let open: Vec<_> = books.journal.payouts.open().await.unwrap().into_iter().collect();
        let [(id, payout)] = &open[..] else { panic!("not one payout") };
        for _ in 0..2 {
            books
                .journal
                .payouts
                .finish(*id, payout, transaction.map(|name| (name, Amount::ZERO)))
                .await
                .unwrap();
        }
        let earnings = &books.journal.payouts.earnings(Some(NODE)).await.unwrap()[&NODE][0];
        assert_eq!((earnings.owed.units(), earnings.paid.units()), (owed, paid));
    }
    books.audit().await;
}

async fn a_run_is_refunded_once_however_many_ask(books: Books) {
    let key = books.buy_balance(50).await;
    let run = books.serve(books.paid(request(1, false), Money::Debit(&key)).await.unwrap()).await;
    let refunds = join_all([(); 5].map(|()| books.journal.ledger.refund(run))).await;
    let refusals: Vec<_> = refunds.into_iter().filter_map(Result::err).collect();
    assert_eq!(refusals, [(); 4].map(|()| RefundError::NothingKept(run)));
    assert_eq!(books.journal.balances.left(&key).await.unwrap(), Amount::new(50));
    books.audit().await;
}

async fn folding_leaves_fewer_entries_and_the_same_accounts(mut books: Books) {
    let key = books.buy_balance(500).await;
    for n in 0..20 {
        books.serve(books.paid(request(n, false), Money::Debit(&key)).await.unwrap()).await;
    }
    let before = books.audit().await;
    let count = |entries: Vec<Entry>, kind| entries.iter().filter(|entry| entry.kind == kind).count();
    assert_eq!(count(books.entries().await, EntryKind::Capture), 20);
    for _ in 0..2 {
        books.journal.ledger.fold_before(books.journal.now() + Duration::from_secs(1)).await.unwrap();
        // The twenty may lie on both sides of midnight.
        assert!(matches!(count(books.entries().await, EntryKind::Capture), 1 | 2));
        assert_eq!(count(books.entries().await, EntryKind::Deposit), 1);
        assert_eq!(books.audit().await, before);
        books = books.reopen().await;
    }
}

async fn a_payers_entries_are_found_a_page_at_a_time_also_once_they_are_folded(mut books: Books) {
    let key = books.buy_balance(500).await;
    books.journal.balances.grant(payer().asset, Amount::new(5), Digest([8; 32])).await.unwrap();
    for n in 0..10 {
        books.serve(books.paid(request(n, false), Money::Debit(&key)).await.unwrap()).await;
    }
    for _ in 0..2 {
        let (all, ledger) = (books.entries().await, &books.journal.ledger);
        let own = all.iter().rev().filter(|entry| entry.payer() == Some("payer"));
        let (expected, mut found) = (Vec::from_iter(own.map(|entry| entry.position)), Vec::new());
        loop {
            let page = ledger.of_payer("payer", *found.last().unwrap_or(&Position::END), 3).await.unwrap();
            if page.is_empty() {
                break;
            }
            found.extend(page.iter().map(|entry| entry.position));
        }
        assert!(found == expected && (4..all.len()).contains(&found.len()), "{found:?} {expected:?}");
        assert!(ledger.of_payer("pay", Position::END, 3).await.unwrap().is_empty());
        ledger.fold_before(books.journal.now() + Duration::from_secs(1)).await.unwrap();
        books = books.reopen().await;
    }
}

async fn records_are_kept_in_order_and_a_condition_guards_them(books: Books) {
    let (records, put) = (books.journal.records.clone(), |key: &[u8]| Edit::put("notes", key, key.to_vec()));
    records.write(vec![put(b"gone"), put(b"\xff'"), put(b"\0")]).await.unwrap();
    records.write(vec![Edit::delete("notes", "gone"), put(b"new")]).await.unwrap();
    let unmet = records.write(vec![put(b"other"), put(b"new").only_if(None)]);
    assert!(!unmet.was_applied().await.unwrap());
    let rows = records.scan("notes").await.unwrap();
    assert!(rows.iter().map(|(_, value)| &value[..]).eq([&b"\0"[..], b"new", b"\xff'"]));
    drop(records);
    assert_eq!(books.reopen().await.journal.records.scan("notes").await.unwrap(), rows);
}

async fn random_business_balances_and_reads_back_the_same(mut books: Books) {
    let mut rng = StdRng::seed_from_u64(1);
    let key = books.buy_balance(500).await;
    for n in 1..200 {
        let (safe, money) =
            (rng.random(), if rng.random() { Money::Payment(n, 10) } else { Money::Debit(&key) });
        match books.paid(request(n as u8, safe), money).await {
            Ok(lock) if rng.random_ratio(2, 3) => drop(books.serve(lock).await),
            Ok(lock) if rng.random() => books.step(&lock, Event::Connected { content: None }).await,
            _ => {}
        }
        books.journal.runs.sweep().await.unwrap();
        books.audit().await;
        if n % 100 == 99 {
            books.after_the_window().await;
            let before = (books.audit().await, books.entries().await);
            books = books.reopen().await;
            assert_eq!((books.audit().await, books.entries().await), before);
        }
    }
    let audit = books.audit().await;
    assert!(audit.served > Amount::new(500) && audit.in_runs == Amount::ZERO, "{audit:?}");
}

#[tokio::test]
async fn an_abandoned_backup_cannot_write_into_the_next() {
    let books = Books::open(None).await;
    let path = books.folder.path().join("backup.part");
    let mut abandoned = std::fs::File::create(&path).unwrap();
    books.journal.back_up(&path).await.unwrap();
    let whole = std::fs::read(&path).unwrap();
    std::io::Write::write_all(&mut abandoned, &[1; 64]).unwrap();
    assert_eq!(std::fs::read(&path).unwrap(), whole);
}

#[tokio::test]
async fn a_key_is_forgotten_even_if_its_closer_hangs_up() {
    let books = Books::open(None).await;
    let (key, balances) = (books.buy_balance(50).await, &books.journal.balances);
    drop(futures_util::FutureExt::now_or_never(balances.close(&key)));
    tollmesh_tests::eventually("it is unknown", async || balances.key(BALANCE).await.unwrap().is_none())
        .await;
}
