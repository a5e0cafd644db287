//! One suite for the journal, on redb and on PostgreSQL.

use std::time::Duration;

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tollmesh_core::digest::Digest;
use tollmesh_core::key::RequestKey;
use tollmesh_core::limits::Limits;
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::{Account, Asset, MoneyKind, Payment, PaymentId, Settlement};
use tollmesh_core::reply::Outcome;
use tollmesh_core::run::{Event, Order, ProductKind, Purchase, RequestOrder, RunId, Service, Share, State};
use tollmesh_core::time::Timestamp;
use tollmesh_store::journal::{Audit, BeginError, Creditor, Earner, Funding, Hold};
use tollmesh_store::{Edit, Journal};
use tollmesh_tests::Postgres;

macro_rules! on_both_stores {
    ($($test:ident),* $(,)?) => {
        mod on_redb {
            $(#[tokio::test] async fn $test() { super::$test(super::Books::open(None).await).await })*
        }
        mod on_postgres {
            $(#[tokio::test] async fn $test() {
                super::$test(super::Books::open(Some(super::Postgres::start().await)).await).await
            })*
        }
    };
}

on_both_stores!(
    a_payment_is_bound_once_and_stays_used_unless_it_was_refused,
    a_balance_is_never_overdrawn_and_gets_back_what_bought_nothing,
    a_write_keeps_its_reply_and_one_without_ends_as_unknown,
    a_payout_is_set_aside_once_and_owed_again_if_it_fails,
    records_are_seen_at_once_and_kept,
    random_business_balances_and_reads_back_the_same,
);

const BALANCE: Digest = Digest([7; 32]);
const NODE: NodeId = NodeId([1; 6]);

struct Books {
    journal: Journal,
    now: Timestamp,
    folder: tempfile::TempDir,
    database: Option<Postgres>,
}

fn payer() -> Account {
    Account { address: "payer".into(), asset: Asset { network: "net".into(), token: "token".into() } }
}

fn payment(n: u32, units: u128) -> Funding<'static> {
    let id = PaymentId::of(&[&n.to_be_bytes()]);
    let payment = Payment {
        id,
        payer: payer(),
        amount: Amount::new(units),
        usd: Usd::ZERO,
        expires_at: Default::default(),
        evidence: "e".into(),
    };
    Funding::Payment { payment: Box::new(payment), proves_payer: &|_| true }
}

fn debit() -> Funding<'static> {
    Funding::Balance { key: BALANCE, price: &|_| Some(Amount::new(10)) }
}

fn request(n: u8, safe: bool) -> Order {
    let key = RequestKey(Digest([n; 32]));
    Order::Request(RequestOrder { key, content: None, ttl_millis: 900_000, safe, service: Service::Proxy })
}

async fn open(folder: &tempfile::TempDir, database: Option<&Postgres>) -> Journal {
    match database {
        Some(database) => {
            Journal::connect(&database.url().parse().unwrap(), MoneyKind::Test, &Limits::default()).await
        }
        None => Journal::open(&folder.path().join("journal.redb"), MoneyKind::Test, &Limits::default()),
    }
    .unwrap()
}

impl Books {
    async fn open(database: Option<Postgres>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { journal: open(&folder, database.as_ref()).await, now: Timestamp::now(), folder, database }
    }

    async fn reopen(self) -> Self {
        let Self { journal, now, folder, database } = self;
        tokio::task::spawn_blocking(move || journal.close()).await.unwrap().unwrap();
        let mut books = Self { journal: open(&folder, database.as_ref()).await, now, folder, database };
        books.after(0).await;
        books
    }

    async fn after(&mut self, seconds: u64) {
        self.now = self.now + Duration::from_secs(seconds);
        self.journal.commit().await.unwrap();
        while self.journal.sweep(self.now).await.unwrap() {}
    }

    async fn step(&self, hold: &Hold, event: Event) {
        hold.commit(event, None, Vec::new(), self.now).await.unwrap();
    }

    async fn paid(&self, order: Order, funding: Funding<'_>) -> Result<Hold, BeginError> {
        let (hold, state, commit) = self.journal.begin(order, funding, None, self.now).await?;
        commit.await?;
        if state == State::Settling {
            self.step(&hold, Event::Settled(Settlement::Landed { transaction: "tx".into() })).await;
        }
        Ok(hold)
    }

    async fn serve(&self, hold: Hold, safe: bool) -> RunId {
        self.step(&hold, Event::Connected { content: None }).await;
        let earner = Some(Earner { node: NODE, share: Share::of(4, 5) });
        hold.reply(Outcome::TooLarge, (safe, None), [], earner, self.now).unwrap();
        hold.id()
    }

    async fn buy_balance(&self, units: u128) {
        let purchase = Purchase {
            product: ProductKind::Balance,
            terms: "".into(),
            claim: None,
            salt: [0; 16],
            secret_digest: BALANCE,
        };
        let hold = self.paid(Order::Purchase(Box::new(purchase)), payment(0, units)).await.unwrap();
        self.step(&hold, Event::Delivered).await;
    }

    fn audit(&self) -> Audit {
        let audit = self.journal.audit().unwrap().into_values().next().unwrap_or_default();
        assert!(audit.is_balanced(), "{audit:?}");
        audit
    }
}

async fn a_payment_is_bound_once_and_stays_used_unless_it_was_refused(mut books: Books) {
    let (refused, ..) = books.journal.begin(request(0, true), payment(1, 10), None, books.now).await.unwrap();
    books.step(&refused, Event::Settled(Settlement::Refused { reason: "".into() })).await;
    drop(refused);
    let racing = join_all((1..=20).map(|n| books.paid(request(n, true), payment(1, 10)))).await;
    assert_eq!(
        racing.into_iter().filter_map(Result::err).filter(|error| *error == BeginError::PaymentUsed).count(),
        19
    );
    books.after(601).await;
    for _ in 0..2 {
        assert_eq!(books.paid(request(99, true), payment(1, 10)).await.err(), Some(BeginError::PaymentUsed));
        assert_eq!(books.audit().in_credits, Amount::new(10));
        assert_eq!(books.journal.payments(RunId(0)).await.unwrap()[0].refund, Amount::new(10));
        books = books.reopen().await;
    }
}

async fn a_balance_is_never_overdrawn_and_gets_back_what_bought_nothing(mut books: Books) {
    books.buy_balance(55).await;
    let mut holds: Vec<_> = join_all((0..50).map(|n| books.paid(request(n, true), debit())))
        .await
        .into_iter()
        .flatten()
        .collect();
    assert_eq!(holds.len(), 5);
    books.serve(holds.remove(0), true).await;
    drop(holds);
    books = books.reopen().await;
    books.after(601).await;
    let (id, balance) = books.journal.balance(BALANCE).unwrap().unwrap();
    assert_eq!(balance.left, Amount::new(45));
    books.journal.close_balance(id).await.unwrap();
    assert_eq!(books.paid(request(99, true), debit()).await.err(), Some(BeginError::UnknownKey));
    assert_eq!(books.audit().in_credits, Amount::new(45));
}

async fn a_write_keeps_its_reply_and_one_without_ends_as_unknown(mut books: Books) {
    let answered = books.serve(books.paid(request(1, false), payment(1, 10)).await.unwrap(), false).await;
    let hold = books.paid(request(2, false), payment(2, 10)).await.unwrap();
    books.step(&hold, Event::Connected { content: None }).await;
    let sent = hold.id();
    assert!(books.journal.hold(sent).await.unwrap().is_none());
    drop(hold);
    books = books.reopen().await;
    for (run, outcome) in [(answered, Outcome::TooLarge), (sent, Outcome::Unknown)] {
        assert_eq!(books.journal.reply(run).await.unwrap().unwrap().recorded.outcome, outcome);
    }
    books.after(1000).await;
    assert!(books.journal.reply(answered).await.unwrap().is_none());
    assert_eq!(books.audit().totals.served, Amount::new(20));
}

async fn a_payout_is_set_aside_once_and_owed_again_if_it_fails(mut books: Books) {
    books.serve(books.paid(request(1, true), payment(1, 100)).await.unwrap(), true).await;
    books.after(0).await;
    for (transaction, owed, paid) in [(None, 80, 0), (Some("tx"), 0, 80)] {
        let due = vec![(Creditor::Node(NODE), payer(), Amount::new(1))];
        join_all([(); 3].map(|()| books.journal.begin_payouts(due.clone())))
            .await
            .into_iter()
            .for_each(Result::unwrap);
        books = books.reopen().await;
        let [id] = books.journal.payouts().unwrap().into_keys().collect::<Vec<_>>()[..] else {
            panic!("not one payout")
        };
        for _ in 0..2 {
            books.journal.finish_payout(id, transaction).await.unwrap();
        }
        let earnings = books.journal.earnings_of(NODE).unwrap().remove(0);
        assert_eq!((earnings.owed.units(), earnings.paid.units()), (owed, paid));
    }
}

async fn records_are_seen_at_once_and_kept(books: Books) {
    let put = |key: &[u8]| Edit::put("notes", key, key.to_vec());
    books.journal.records().write(vec![put(b"gone"), put(b"\xff'"), put(b"\0")]).await.unwrap();
    let commit = books.journal.records().write(vec![Edit::delete("notes", "gone"), put(b"new")]);
    let rows = books.journal.records().scan("notes").unwrap();
    assert!(rows.iter().map(|(_, value)| &value[..]).eq([&b"\0"[..], b"new", b"\xff'"]));
    commit.await.unwrap();
    assert_eq!(books.reopen().await.journal.records().scan("notes").unwrap(), rows);
}

async fn random_business_balances_and_reads_back_the_same(mut books: Books) {
    let mut rng = StdRng::seed_from_u64(1);
    books.buy_balance(500).await;
    for n in 1..200 {
        let (safe, funding) = (rng.random(), if rng.random() { payment(n, 10) } else { debit() });
        match books.paid(request(rng.random_range(0..20) * 2 + u8::from(safe), safe), funding).await {
            Ok(hold) if rng.random_ratio(2, 3) => drop(books.serve(hold, safe).await),
            Ok(hold) if rng.random() => books.step(&hold, Event::Connected { content: None }).await,
            _ => {}
        }
        books.after(rng.random_range(0..90)).await;
        let before = (books.audit(), books.journal.earnings().unwrap());
        if n % 40 == 0 {
            books = books.reopen().await;
            assert_eq!((books.audit(), books.journal.earnings().unwrap()), before);
        }
    }
    assert!(books.audit().totals.served > Amount::new(500));
}
