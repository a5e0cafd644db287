//! Callers of everything but `/proxy`: targets, sessions and joins, and the operator's payouts.
//!
//! Each notes the least and the most that its money can have bought, for the verdict.

use std::sync::Arc;
use std::time::Duration;

use tollmesh_core::guard::Guard;
use tollmesh_core::money::{Amount, Price, Usd};
use tollmesh_core::node::NodeId;
use tollmesh_core::outbound::{Schemes, UpstreamUrl};
use tollmesh_core::payment::Account;
use tollmesh_core::request::{ProxyRequest, ReplyFormat, TargetCall};
use tollmesh_core::run::{Earner, ProductKind, Share, State};
use tollmesh_core::targets::{Catalog, Pattern, Pricing, Route, RouteDocs, Router, Target};
use tollmesh_engine::{Buyer, Engine, EngineError, PurchaseRequest, SliceOrder, Slices, secret_digest};
use tollmesh_store::Journal;
use tollmesh_store::journal::{BalanceKey, Creditor, PayoutAmounts};

use crate::world::{PRICE, World};

pub const NODE: NodeId = NodeId([1; 6]);
/// Of a session, and of a join.
pub const PURCHASE_PRICE: u128 = 4 * PRICE;

pub fn earner() -> Option<Earner> {
    Some(Earner { node: NODE, share: Share::of(4, 5) })
}

/// A write to a target, which is paid for only if it is answered under 400.
pub fn target_request() -> ProxyRequest {
    let route = Route {
        method: Some(http::Method::POST),
        pattern: Pattern::parse("/sold").unwrap(),
        pricing: Pricing::Fixed(Usd::micros(5000)),
        ttl: Duration::from_secs(60),
        timeout: Duration::from_secs(60),
        safe: None,
        idempotent: false,
        reuse: None,
        closed: None,
        metering: None,
        payer_fields: Vec::new(),
        docs: RouteDocs::default(),
    };
    let (url, _) = UpstreamUrl::parse("url", "http://shop.example", Schemes::Http, Guard::default()).unwrap();
    let target = Target {
        name: "shop".into(),
        origin: url.origin,
        base: Pattern::parse_base("/").unwrap(),
        credential: None,
        forwarded: Default::default(),
        hosts: Vec::new(),
        routes: Router::new(vec![route]),
    };
    let call = TargetCall {
        method: http::Method::POST,
        query: None,
        headers: &Default::default(),
        body: Default::default(),
    };
    let route_match = Catalog(vec![Arc::new(target)]).by_name("shop", &call.method, "/sold").unwrap();
    let mut request = ProxyRequest::for_target(route_match, call, 128).unwrap();
    request.options.format = ReplyFormat::Plain;
    request
}

fn note(world: &World, product: ProductKind, change: impl FnOnce(&mut (u128, u128))) {
    change(world.state().purchases.entry(product.route()).or_default());
}

async fn buy(engine: &Arc<Engine>, product: ProductKind, buyer: Buyer<'_>) -> Result<[u8; 32], EngineError> {
    let purchase = PurchaseRequest {
        product,
        terms: "terms".into(),
        price: Usd::micros(20_000),
        idempotency_key: Some("the buyer's".into()),
        deposit_to: None,
    };
    Ok(tollmesh_engine::buy(engine, purchase, buyer).await?.secret)
}

pub async fn join(world: &World, engine: &Arc<Engine>, buyer: Buyer<'_>) -> Result<(), EngineError> {
    note(world, ProductKind::Join, |(_, most)| *most = PURCHASE_PRICE);
    buy(engine, ProductKind::Join, buyer).await?;
    note(world, ProductKind::Join, |(least, _)| *least = PURCHASE_PRICE);
    world.saw("joined");
    Ok(())
}

fn usd_of(units: u128) -> Usd {
    Usd::micros(units as u64 * 500)
}

/// Buys a session, and uses it a little at a time.
pub async fn use_session(world: &World, engine: &Arc<Engine>, buyer: Buyer<'_>) -> Result<(), EngineError> {
    let (runs, secret) = (&engine.journal.runs, buy(engine, ProductKind::Session, buyer).await?);
    let stored = runs.of_secret(secret_digest(&secret)).await?;
    let stored = stored.filter(|stored| matches!(stored.run.state, State::Issued { .. }));
    let stored = stored.ok_or(EngineError::UnknownKey)?;
    let lock = runs.lock(&stored).await?.ok_or(EngineError::UnknownKey)?;
    if stored.run.due().is_some_and(|expires| expires <= engine.now()) {
        return Err(EngineError::UnknownKey);
    }
    use_by_the_piece(world, engine, Slices::of_token(engine, lock)?, PRICE).await?;
    world.saw("session");
    Ok(())
}

/// The same, on a key.
pub async fn use_slices(
    world: &World,
    engine: &Arc<Engine>,
    key: Arc<BalanceKey>,
) -> Result<(), EngineError> {
    let least = 1 + u128::from(world.below(3));
    let order =
        SliceOrder { route: "slices".into(), host: None, first: Price::Usd(usd_of(least)), max: None };
    let slices = Slices::debit(engine, key, order).await?;
    world.pause_then("in a session").await;
    match world.below(8) {
        0 => slices.cancel().await,
        1 => drop(slices),
        _ => use_by_the_piece(world, engine, slices, least).await?,
    }
    Ok(())
}

/// It must be charged no more than it used, and no less than what was on disk, wherever it is cut off.
async fn use_by_the_piece(
    world: &World,
    engine: &Engine,
    mut slices: Slices,
    least: u128,
) -> Result<(), EngineError> {
    let (mut used, mut owed, mut durable) = (0, least, 0);
    note(world, ProductKind::Session, |(_, most)| *most += least);
    world.activity.notify_one();
    slices.start(Price::Usd(usd_of(least)), engine.now()).await?;
    if !slices.is_renewable() && std::mem::replace(&mut world.state().has_opened_session, true) {
        world.state().faults.push("a session's token was spent twice".into());
    }
    let mut note_durable = |owed: u128| {
        note(world, ProductKind::Session, |(least, _)| *least += owed - std::mem::replace(&mut durable, owed))
    };
    note_durable(owed);
    for _ in 0..world.below(6) {
        world.pause_then("in a session").await;
        let (piece, before) = (u128::from(world.below(12)), slices.authorized());
        match slices.cover(usd_of(used + piece)).await {
            Ok(()) if slices.authorized() > before => world.saw("another slice"),
            Ok(()) => {}
            Err(EngineError::Unpaid(_) | EngineError::UnknownKey) => {
                world.saw(if slices.is_renewable() { "a key ran out" } else { "a token ran out" });
                break;
            }
            Err(error) => return Err(error),
        }
        used += piece;
        note(world, ProductKind::Session, |(_, most)| *most += used.saturating_sub(owed));
        owed = owed.max(used);
        slices.record(usd_of(used), earner());
        if world.one_in(2) {
            world.activity.notify_one();
            engine.journal.flush().await?;
            note_durable(owed);
        }
    }
    world.pause_then("in a session").await;
    let charged = slices.close(usd_of(used), earner()).await?;
    note_durable(owed);
    if charged != usd_of(owed) {
        world.state().faults.push(format!("a session that owed {owed} was charged ${charged}"));
    }
    Ok(())
}

pub async fn begin_payouts(journal: &Journal, wallet: Account) -> Result<(), EngineError> {
    let node = Account { address: "the node's wallet".into(), ..wallet.clone() };
    for (creditor, to) in [(Creditor::Node(NODE), node), (Creditor::Payer, wallet)] {
        let (amount, reserved) = match creditor {
            Creditor::Payer => {
                (journal.balances.credit(&to).await?, journal.finality.unfinal_credit(&to).await?)
            }
            Creditor::Node(node) => {
                let earnings = journal.payouts.earnings(Some(node)).await?.remove(&node).unwrap_or_default();
                let unfinal = journal.finality.unfinal_earnings().await?.into_values().sum();
                (earnings.iter().map(|earnings| earnings.owed).sum(), unfinal)
            }
        };
        let amounts =
            PayoutAmounts { amount: amount.saturating_minus(reserved), fee: Amount::ZERO, reserved };
        journal.payouts.begin(creditor, to, amounts).await?;
    }
    Ok(())
}

/// The chain decides once for each reference, as it does for a signed transaction.
pub async fn finish_payouts(world: &World, journal: &Journal) -> Result<(), EngineError> {
    for (id, payout) in journal.payouts.open().await? {
        world.pause_then("before paying out").await;
        let lands = !world.one_in(4);
        let sent = (payout.creditor, if lands { payout.amount.units() } else { 0 });
        let has_landed = world.state().payouts.entry(payout.reference).or_insert(sent).1 > 0;
        world.saw(if has_landed { "paid out" } else { "payout failed" });
        world.pause_then("after paying out").await;
        journal.payouts.finish(id, &payout, has_landed.then_some(("tx", Amount::ZERO))).await?;
    }
    Ok(())
}
