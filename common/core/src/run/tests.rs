use std::time::Duration;

use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::digest::Digest;
use crate::key::RequestKey;
use crate::money::{Amount, Usd};
use crate::payment::{Account, Asset, Payment, PaymentId, Settlement};
use crate::reply::{Answer, Freshness, Outcome};
use crate::time::Timestamp;

const WINDOW: Duration = Duration::from_secs(600);
const PRICE: Amount = Amount::new(1001);

fn at(seconds: u64) -> Timestamp {
    Timestamp::from_millis(seconds * 1000)
}

fn request(safe: bool) -> RequestOrder {
    RequestOrder {
        key: RequestKey(Digest([0; 32])),
        content: None,
        ttl_millis: 300_000,
        safe,
        service: Service::Proxy,
    }
}

fn sold(service: Service, safe: bool) -> Order {
    Order::Request(RequestOrder { service, ..request(safe) })
}

fn replied(run: &Run, status: u16, now: Timestamp) -> Event {
    let answer = Answer { status, reason: None, headers: Default::default(), body: Bytes::new() };
    let order = run.request().cloned().unwrap_or(request(true));
    Event::Replied {
        freshness: Freshness::of(&Outcome::Answered { answer, node: None }, &order, now),
        content: None,
    }
}

fn purchase(product: ProductKind) -> Order {
    let secret_digest = Digest([0; 32]);
    Order::Purchase(Box::new(Purchase {
        product,
        terms: Bytes::new(),
        claim: None,
        salt: [0; 16],
        secret_digest,
    }))
}

fn settling(order: Order, micros: u64) -> Run {
    let payer = Account { address: "payer".into(), asset: Asset { network: "n".into(), token: "t".into() } };
    let payment = Payment {
        id: PaymentId::of(&[]),
        payer,
        amount: PRICE,
        usd: Usd::micros(micros),
        expires_at: Default::default(),
        evidence: "signed".into(),
    };
    Run::paid_by_payment(order, payment, false, at(0), WINDOW)
}

fn landed() -> Event {
    Event::Settled(Settlement::landed("tx"))
}

fn opened() -> Event {
    Event::Opened { least: Amount::ZERO }
}

fn last_effect(run: &mut Run, events: impl IntoIterator<Item = (u64, Event)>) -> Effect {
    events.into_iter().map(|(now, event)| run.step(event, at(now), WINDOW).unwrap()).last().unwrap()
}

#[test]
fn money_that_bought_nothing_is_credited_and_a_read_that_connected_is_not() {
    let read = || settling(Order::Request(request(true)), 1000);
    let connected = Event::Connected { content: None };
    assert_eq!(last_effect(&mut read(), [(1, landed()), (601, Event::Tick)]).refund, PRICE);
    assert_eq!(last_effect(&mut read(), [(600, Event::Tick), (900, landed())]).refund, PRICE);
    let served = last_effect(&mut read(), [(1, landed()), (2, connected), (601, Event::Tick)]);
    assert_eq!(served, Effect { ends: true, ..Effect::default() });
}

#[test]
fn already_used_is_believed_up_to_a_cent_and_always_flagged() {
    for (micros, believed) in [(10_000, true), (10_001, false)] {
        let mut run = settling(Order::Request(request(true)), micros);
        let effect = last_effect(
            &mut run,
            [(1, Event::Settled(Settlement::Unattributed { reason: "used".into(), transaction: None }))],
        );
        assert_eq!((effect.received, run.is_pending()), (believed, !believed));
        assert!(run.bound_payment().unwrap().flag.is_some());
    }
}

#[test]
fn a_restart_ends_a_sent_write_as_unknown_and_credits_the_rest_of_a_session() {
    let mut write = settling(Order::Request(request(false)), 1000);
    let _ = last_effect(
        &mut write,
        [(1, landed()), (2, Event::Connected { content: None }), (3, Event::Restarted)],
    );
    assert_eq!(write.freshness().unwrap().ends(), at(603));

    let events = [landed(), Event::Delivered, opened(), Event::Used(Amount::new(250)), Event::Restarted];
    let effect = last_effect(&mut settling(purchase(ProductKind::Session), 1000), (1..).zip(events));
    assert_eq!(effect.refund, Amount::new(751));
}

#[test]
fn a_target_that_a_crash_cut_short_is_credited_unless_it_is_idempotent() {
    let connected = || [(1, landed()), (2, Event::Connected { content: None })].into_iter();
    for (safe, last) in [(false, (3, Event::Restarted)), (true, (601, Event::Tick))] {
        let mut run = settling(sold(Service::Target, safe), 1000);
        assert_eq!(last_effect(&mut run, connected().chain([last])).refund, PRICE);
    }

    let mut run = settling(sold(Service::Resent, false), 1000);
    let _ = last_effect(&mut run, connected());
    for event in [Event::Restarted, Event::Tick, Event::NeverConnected] {
        assert_eq!(run.step(event, at(1_000_000), WINDOW), Err(IllegalTransition));
    }
    for (status, refund) in [(200, Amount::ZERO), (404, PRICE)] {
        let answer = replied(&run, status, at(1_000_000));
        assert_eq!(last_effect(&mut run.clone(), [(1_000_000, answer)]).refund, refund);
    }
}

fn any_event(rng: &mut StdRng, run: &Run, now: Timestamp) -> Event {
    let reason = String::new();
    let used = Amount::new(100 * rng.random_range(0..12));
    match rng.random_range(0..15) {
        0 | 1 => landed(),
        2 => Event::Settled(Settlement::Refused { reason: reason.into() }),
        3 => Event::Settled(Settlement::Unattributed { reason, transaction: None }),
        4 => Event::Settled(Settlement::Unknown { reason }),
        5 => Event::Connected { content: None },
        6 => Event::NeverConnected,
        7 => replied(run, [200, 404, 502][rng.random_range(0..3)], now),
        8 => Event::Delivered,
        9 => opened(),
        10 => Event::NeverOpened { expires: now },
        11 => Event::Used(used),
        12 => Event::Closed { used },
        13 => Event::Restarted,
        _ => Event::Tick,
    }
}

#[test]
fn no_order_of_events_makes_money_or_sends_a_write_twice() {
    for seed in 0..20_000 {
        let mut rng = StdRng::seed_from_u64(seed);
        let order = match seed % 9 {
            0 | 1 => Order::Request(request(seed % 9 == 0)),
            5 | 6 => sold(Service::Target, seed % 9 == 5),
            8 => purchase(ProductKind::Slice),
            7 => sold(Service::Resent, false),
            other => {
                purchase([ProductKind::Balance, ProductKind::Session, ProductKind::Join][other as usize - 2])
            }
        };
        let mut run = settling(order, if rng.random() { 1000 } else { 1_000_000 });
        let (mut now, mut received, mut given, mut sent) = (0, Amount::ZERO, Amount::ZERO, 0);
        for _ in 0..80 {
            now += if rng.random_ratio(1, 20) { 400 } else { 1 };
            let (before, event) = (run.clone(), any_event(&mut rng, &run, at(now)));
            let Ok(effect) = run.step(event.clone(), at(now), WINDOW) else {
                assert_eq!(run, before, "seed {seed}");
                continue;
            };
            let all_if = |condition| if condition { PRICE } else { Amount::ZERO };
            received = received.plus(all_if(effect.received));
            given = given.plus(effect.refund).plus(effect.earned).plus(all_if(effect.deposits));
            sent += i32::from(run.state == State::Sent) - i32::from(event == Event::NeverConnected);
            assert!(given <= received && received <= PRICE && sent <= 1, "seed {seed}");
            assert!(!effect.releases || received == Amount::ZERO, "seed {seed}");
            if effect.ends {
                break;
            }
        }
    }
}
