//! Callers of everything but `/proxy`: targets, sessions and joins, and the operator's payouts.
//!
//! Each notes the least and the most that its money can have bought, for the verdict.

use std::sync::Arc;
use std::time::Duration;

use tollmesh_core::guard::Guard;
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::node::NodeId;
use tollmesh_core::outbound::{Schemes, UpstreamUrl};
use tollmesh_core::payment::Account;
use tollmesh_core::request::{ProxyRequest, ReplyFormat, TargetCall};
use tollmesh_core::run::{Earner, Event, ProductKind, Share, State};
use tollmesh_core::targets::{Catalog, Pattern, Pricing, Route, RouteDocs, Router, Target};
use tollmesh_engine::{Buyer, Engine, EngineError, PurchaseRequest, secret_digest};
use tollmesh_store::Journal;
use tollmesh_store::journal::{Creditor, PayoutAmounts, StepError};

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

/// Buys a session, and uses a quarter of it at a time until it ends or is cut short.
pub async fn use_session(world: &World, engine: &Arc<Engine>, buyer: Buyer<'_>) -> Result<(), EngineError> {
    let (runs, secret) = (&engine.journal.runs, buy(engine, ProductKind::Session, buyer).await?);
    let stored = runs.of_secret(secret_digest(&secret)).await?;
    let stored = stored.filter(|stored| matches!(stored.run.state, State::Issued { .. }));
    let lock = runs.lock(&*stored.ok_or(EngineError::UnknownKey)?).await?.ok_or(EngineError::UnknownKey)?;
    let commit = async |event| {
        world.activity.notify_one();
        match lock.commit(event, earner(), Vec::new(), engine.now()).await {
            // The token has expired meanwhile.
            Err(StepError::IllegalTransition(_)) => Err(EngineError::UnknownKey),
            committed => Ok(committed.map(drop)?),
        }
    };
    commit(Event::Opened).await?;
    if std::mem::replace(&mut world.state().has_opened_session, true) {
        world.state().faults.push("a session's token was spent twice".into());
    }
    let (quarters, cut_short) = (world.below(4), world.one_in(2));
    for quarter in 1..=quarters + 1 {
        world.pause_then("in a session").await;
        let (used, is_last) = (Share::of(quarter.min(quarters) as _, 4), quarter > quarters);
        let kept = if is_last && !cut_short { 4 } else { quarter.min(quarters) } as u128 * PRICE;
        note(world, ProductKind::Session, |(_, most)| *most = kept);
        commit(if is_last { Event::Closed { used, cut_short } } else { Event::Used(used) }).await?;
        note(world, ProductKind::Session, |(least, _)| *least = kept);
    }
    world.saw("session");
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
