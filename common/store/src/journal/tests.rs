use std::time::Duration;

use futures_util::FutureExt;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tollmesh_core::digest::Digest;
use tollmesh_core::key::RequestKey;
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::{Account, Asset, Payment, PaymentId, Settlement};
use tollmesh_core::reply::Outcome;
use tollmesh_core::run::{Event, Order, ProductKind, Purchase, RequestOrder, RunId, Share};

use super::*;
use crate::disk::{Edit, MemoryDisk};

fn account(n: u8) -> Account {
    Account { address: format!("payer {n}"), asset: Asset { network: "net".into(), token: "token".into() } }
}

fn payment(n: u32, amount: u128) -> Funding<'static> {
    let (id, payer) = (PaymentId::of(&[&n.to_be_bytes()]), account(n as u8 % 3));
    let payment = Payment {
        id,
        payer,
        amount: Amount::new(amount),
        usd: Usd::ZERO,
        expires_at: Timestamp::from_millis(n.into()),
        evidence: "e".into(),
    };
    Funding::Payment { payment: Box::new(payment), proves_payer: &|_| true }
}

fn request(n: u8, safe: bool) -> Order {
    Order::Request(RequestOrder {
        key: RequestKey(Digest([n; 32])),
        content: None,
        ttl_millis: 900_000,
        safe,
        service: tollmesh_core::run::Service::Proxy,
    })
}

fn landed() -> Event {
    Event::Settled(Settlement::Landed { transaction: "tx".into() })
}

fn load(disk: &Arc<MemoryDisk>, now: Timestamp) -> Journal {
    Journal::load(disk.clone(), MoneyKind::Test, &Limits::default(), now).unwrap()
}

fn contents(journal: &Journal) -> String {
    let books = journal.books().unwrap();
    let runs: Vec<_> = books.runs.iter().map(|(id, live)| (id, &live.run, live.reply_bytes)).collect();
    let ledger = &books.ledger;
    let money = (
        &ledger.totals,
        &ledger.credits,
        &ledger.balances,
        &ledger.earnings,
        &ledger.payouts,
        &books.answered,
    );
    format!("{runs:#?} {money:#?} {:?}", (books.last_id, books.paid_keys, books.reply_bytes, &books.pending))
}

/// One random piece of business, left at a random stage.
fn trade(journal: &Journal, rng: &mut StdRng, n: u32, now: Timestamp) -> Option<()> {
    let key = Digest([rng.random_range(0..4); 32]);
    let earner = Some(Earner { node: NodeId([1; 6]), share: Share::of(4, 5) });
    match rng.random_range(0..12) {
        0 if journal.balance(key).unwrap().is_none() && journal.run_of_secret(key).unwrap().is_none() => {
            let purchase = Purchase {
                product: ProductKind::Balance,
                terms: "".into(),
                claim: None,
                salt: [0; 16],
                secret_digest: key,
            };
            let (hold, ..) =
                journal.begin_now(Order::Purchase(Box::new(purchase)), payment(n, 100), None, now).ok()?;
            let _ = hold.step(landed(), None, now);
            hold.step(Event::Delivered, None, now).unwrap();
        }
        1 => {
            let (id, _) = journal.balance(key).unwrap()?;
            journal.books().unwrap().ledger.close_balance(id);
        }
        2 => {
            let creditor = if rng.random() { Creditor::Payer } else { Creditor::Node(NodeId([1; 6])) };
            journal.books().unwrap().begin_payout(creditor, &account(0), Amount::ZERO);
        }
        3 => {
            let id = *journal.payouts().unwrap().keys().next()?;
            journal.books().unwrap().finish_payout(id, rng.random::<bool>().then_some("tx"));
        }
        _ => {
            let safe = rng.random();
            let funding = if rng.random() {
                payment(n, 10)
            } else {
                Funding::Balance { key, price: &|_| Some(Amount::new(10)) }
            };
            let (hold, ..) = journal
                .begin_now(request(rng.random_range(0..20) * 2 + u8::from(safe), safe), funding, None, now)
                .ok()?;
            let _ = hold.step(landed(), None, now);
            rng.random_ratio(3, 4)
                .then(|| hold.step(Event::Connected { content: None }, None, now).unwrap())?;
            rng.random_ratio(3, 4)
                .then(|| hold.reply(Outcome::TooLarge, (safe, None), [], earner, now).unwrap())?;
        }
    }
    Some(())
}

#[test]
fn the_books_balance_and_read_back_the_same_while_the_log_stays_short() {
    for seed in 0..10 {
        let mut rng = StdRng::seed_from_u64(seed);
        let (disk, mut now) = (Arc::new(MemoryDisk::default()), Timestamp::default());
        let mut journal = load(&disk, now);
        for n in 0..1000 {
            now = now + Duration::from_secs(rng.random_range(0..60));
            trade(&journal, &mut rng, n, now);
            while journal.sweep_some(now).unwrap() {}
            journal.write_batch().unwrap();
            assert!(journal.audit().unwrap().values().all(Audit::is_balanced), "seed {seed}");
            if rng.random_ratio(1, 40) {
                let before = contents(&journal);
                journal = load(&disk, now);
                assert_eq!(contents(&journal), before, "seed {seed}");
            }
        }
        assert!(disk.page(table::LOG, &[], 1000).unwrap().len() < 150, "seed {seed}");
    }
}

#[test]
fn a_payment_stays_used_after_its_run_ends_unless_it_was_refused() {
    let (disk, now) = (Arc::new(MemoryDisk::default()), Timestamp::default());
    let journal = load(&disk, now);
    let refused = Event::Settled(Settlement::Refused { reason: "".into() });
    for event in [refused, landed()] {
        journal
            .begin_now(request(1, true), payment(1, 10), None, now)
            .unwrap()
            .0
            .step(event, None, now)
            .unwrap();
    }
    let later = now + Duration::from_secs(601);
    let again = |journal: &Journal| journal.begin_now(request(2, true), payment(1, 10), None, later).err();
    assert_eq!(again(&journal), Some(BeginError::PaymentUsed));
    journal.sweep_some(later).unwrap();
    assert_eq!(again(&journal), Some(BeginError::PaymentUsed));
    journal.write_batch().unwrap();
    assert_eq!(again(&load(&disk, later)), Some(BeginError::PaymentUsed));
}

#[test]
fn overdue_payments_stop_only_their_own_payer_and_only_until_they_resolve() {
    let (disk, mut now) = (Arc::new(MemoryDisk::default()), Timestamp::default());
    let limits = Limits { pending_payments: 2, ..Limits::default() };
    let open = |now| Journal::load(disk.clone(), MoneyKind::Test, &limits, now).unwrap();
    let begin = |journal: &Journal, n: u8, payer: u32, now| {
        journal
            .begin_now(request(n, true), payment(u32::from(n) << 8 | payer, 10), None, now)
            .map(|(hold, ..)| hold.id())
    };
    let (journal, mut overdue) = (open(now), Vec::new());
    for n in 0..100 {
        overdue.push(begin(&journal, n, 0, now).unwrap());
        now = now + Duration::from_secs(601);
        journal.sweep_some(now).unwrap();
    }
    journal.write_batch().unwrap();
    for journal in [journal, open(now)] {
        assert!(matches!(begin(&journal, 100, 0, now), Err(BeginError::Full(why)) if why.contains("payer")));
        begin(&journal, 101, 1, now).unwrap();
        // No writer runs here, so it takes effect and its commit never ends.
        assert!(
            journal
                .resolve(overdue[0], Settlement::Refused { reason: "".into() }, now)
                .now_or_never()
                .is_none()
        );
        begin(&journal, 100, 0, now).unwrap();
        assert!(
            matches!(begin(&journal, 102, 1, now), Err(BeginError::Full(why)) if why.contains("waiting"))
        );
    }
}

#[test]
fn a_journal_that_is_newer_of_another_kind_or_damaged_is_refused_and_left_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("journal.redb");
    let refusal = |kind| {
        let before = std::fs::read(&path).unwrap();
        let error = Journal::open(&path, kind, &Limits::default()).err().unwrap();
        assert!(std::fs::read(&path).unwrap() == before, "{error}");
        error.to_string()
    };
    let write = |edit| {
        let journal = Journal::open(&path, MoneyKind::Test, &Limits::default()).unwrap();
        drop(journal.records().write(vec![edit]));
        journal.close().unwrap();
    };

    write(Edit::put("notes", "key", "a value to find"));
    assert!(refusal(MoneyKind::Live).contains("holds test money"));
    write(Edit::put(table::META, "format", crate::encode(&(identity::FORMAT + 1))));
    assert!(refusal(MoneyKind::Test).contains("newer"));

    let mut bytes = std::fs::read(&path).unwrap();
    while let Some(at) = bytes.windows(7).position(|window| window == b"to find") {
        bytes[at] ^= 1;
    }
    for length in [bytes.len(), 5000, 10, 0] {
        std::fs::write(&path, &bytes[..length]).unwrap();
        assert!(refusal(MoneyKind::Test).contains("damaged"), "{length}");
    }
}

#[tokio::test]
async fn a_payment_is_forgotten_once_it_is_both_old_and_lapsed() {
    let (folder, at) = (tempfile::tempdir().unwrap(), Timestamp::from_millis);
    let journal =
        Journal::open(&folder.path().join("journal.redb"), MoneyKind::Test, &Limits::default()).unwrap();
    let begin = |n| journal.begin_now(request(n as u8, true), payment(n, 10), None, at(100));
    for n in 0..1200 {
        let (hold, ..) = begin(n).unwrap();
        let _ = hold.step(landed(), None, at(100));
        hold.step(Event::Tick, None, at(1 << 30)).unwrap();
    }
    for (before, now, left) in [(100, 5000, 1200), (101, 0, 1200), (101, 1100, 100)] {
        journal.commit().await.unwrap();
        journal.forget_payments(at(before), at(now)).await.unwrap();
        assert_eq!(journal.payments(RunId(0)).await.unwrap().len(), left);
    }
    assert!(begin(1100).is_err() && begin(1099).is_ok());
}
