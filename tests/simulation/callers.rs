//! Callers that retry, give up, share payments and replay each other's.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tollmesh_core::guard::Guard;
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::payment::{Account, Asset, Payment, PaymentId};
use tollmesh_core::request::ProxyRequest;
use tollmesh_core::run::Goods;
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::budget::Budget;
use tollmesh_gateway::engine::{Engine, Given, Means, Wish, secret_digest};
use tollmesh_gateway::failure::Failure;

use crate::world::{PRICE, WINDOW, World};

/// Writes under these paths are kept for longer than a simulation lasts, so each may be sent only once.
pub const ONCE_ONLY: [&str; 2] = ["/kept", "/keyed"];
const REQUESTS: [&str; 5] = [
    r#"{"target_url":"http://up.example/kept","method":"POST","headers":{"x-cache-ttl":86400}}"#,
    r#"{"target_url":"http://up.example/keyed","method":"PUT","headers":{"x-cache-ttl":0,"x-idempotency-key":"k"}}"#,
    r#"{"target_url":"http://up.example/fleeting","method":"POST","headers":{"x-cache-ttl":1}}"#,
    r#"{"target_url":"http://up.example/read"}"#,
    r#"{"target_url":"http://up.example/read","headers":{"x-cache-ttl":0}}"#,
];
/// Payments with these numbers are brought to all sorts of requests.
const REPLAYED: u8 = 2;
/// Each of these is shared by all replicas of one request.
const SHARED: u8 = 10;
const BUYS_BALANCE: u8 = 99;

#[derive(Clone, Copy, Debug)]
enum Plan {
    Unpaid(usize),
    Pay(usize, u8),
    UseBalance(usize),
    BuyBalance,
    /// Brings the buyer's payment, as seen on the chain, without its `Idempotency-Key`.
    StealBalance,
    CloseBalance,
}

pub struct Callers {
    world: Arc<World>,
    /// Each caller's plan, and how many more times it will try.
    plans: Mutex<BTreeMap<usize, (Plan, u64)>>,
    balance_key: Mutex<Option<[u8; 32]>>,
    /// A payment's window opens no earlier than this.
    first_verified: Mutex<BTreeMap<u8, Timestamp>>,
}

fn payment_id(number: u8) -> PaymentId {
    PaymentId::of(&[&[number]])
}

impl Callers {
    pub fn new(world: &Arc<World>) -> Arc<Self> {
        let (first, kinds) = (world.below(5), 1 + world.below(3));
        let has_balance = world.one_in(3);
        let plan = |caller: usize| {
            let request = ((first + world.below(kinds)) % 5) as usize;
            match world.below(12) {
                _ if has_balance && caller == 0 => Plan::BuyBalance,
                0 if has_balance => Plan::StealBalance,
                1 if has_balance => Plan::CloseBalance,
                2..7 if has_balance => Plan::UseBalance(request),
                0 | 7 => Plan::Unpaid(request),
                1 | 8 => Plan::Pay(request, world.below(REPLAYED.into()) as u8),
                2 | 3 | 9 => Plan::Pay(request, SHARED + request as u8),
                _ => Plan::Pay(request, 100 + caller as u8),
            }
        };
        let plans = (0..2 + world.below(7) as usize)
            .map(|caller| (caller, (plan(caller), 1 + world.below(4))))
            .collect();
        Arc::new(Self {
            world: world.clone(),
            plans: Mutex::new(plans),
            balance_key: Mutex::default(),
            first_verified: Mutex::default(),
        })
    }

    /// Ends when every caller is done. After a crash, the next call takes them up where they were.
    pub async fn run(self: &Arc<Self>, engine: &Arc<Engine>) {
        let callers: Vec<usize> = self.plans.lock().keys().copied().collect();
        let spawn = |caller| tokio::spawn(self.clone().call_until_done(caller, engine.clone()));
        for task in callers.into_iter().map(spawn).collect::<Vec<_>>() {
            task.await.unwrap();
        }
    }

    async fn call_until_done(self: Arc<Self>, caller: usize, engine: Arc<Engine>) {
        let world = &self.world;
        loop {
            let (plan, tries) = self.plans.lock()[&caller];
            sleep(if world.one_in(8) {
                WINDOW + world.delay()
            } else {
                world.delay() * (1 + 3 * caller.min(1) as u32)
            })
            .await;
            let patience = if world.one_in(8) { world.delay() } else { Duration::from_secs(600) };
            let answer = match timeout(patience, self.call(plan, &engine)).await {
                Ok(Ok(())) => "reply",
                Ok(Err(failure)) => self.judge_failure(plan, &failure),
                Err(_) => "hung up",
            };
            world.log(format!("caller {caller} {plan:?}: {answer}"));
            world.saw(answer);
            world.point("after answering a caller").await;
            if tries == 1 {
                self.plans.lock().remove(&caller);
                return;
            }
            self.plans.lock().insert(caller, (plan, tries - 1));
        }
    }

    fn judge_failure(&self, plan: Plan, failure: &Failure) -> &'static str {
        let now = self.world.now();
        let mut state = self.world.state();
        match (failure, plan) {
            (Failure::Internal | Failure::Journal(_) | Failure::Conflict, _) => {
                state.faults.push(format!("{plan:?} got: {failure}"))
            }
            (Failure::Unpaid(Some(why)), Plan::Pay(_, number)) if number >= REPLAYED && !why.is_empty() => {
                let is_in_window =
                    self.first_verified.lock().get(&number).is_some_and(|first| now < *first + WINDOW);
                if is_in_window && state.transfers.contains_key(&payment_id(number)) {
                    state.faults.push(format!("payment {number} had moved, and was asked to pay again"));
                }
            }
            _ => {}
        }
        failure.status_and_code().1
    }

    fn paying(&self, number: u8, amount: u128) -> Means<'_> {
        let asset = Asset { network: "chain".into(), token: "token".into() };
        let payer = Account { address: format!("payer {}", number % 2), asset };
        let (id, usd) = (payment_id(number), Usd::micros(amount as u64 * 500));
        let payment = Payment {
            id,
            payer,
            amount: Amount::new(amount),
            usd,
            lapses: Default::default(),
            evidence: vec![number].into(),
        };
        let verify = async move {
            self.world.pause_then("verifying").await;
            self.first_verified.lock().entry(number).or_insert(self.world.now());
            // Half of all verifiers notice a payment that has moved.
            let has_moved = self.world.state().transfers.contains_key(&id);
            if has_moved && self.world.one_in(2) {
                Err(Failure::Unpaid(Some("nonce used".into())))
            } else {
                Ok(payment)
            }
        };
        Means::Payment { id, verify: Box::pin(verify) }
    }

    async fn call(&self, plan: Plan, engine: &Arc<Engine>) -> Result<(), Failure> {
        let key = self.balance_key.lock().as_ref().map(secret_digest);
        self.world.activity.notify_one();
        let (request, means) = match plan {
            Plan::Unpaid(request) => (request, Means::Nothing),
            Plan::Pay(request, number) => (request, self.paying(number, PRICE)),
            Plan::UseBalance(request) => (request, key.map_or(Means::Nothing, Means::Balance)),
            Plan::BuyBalance => return self.buy(engine, true).await,
            Plan::StealBalance if self.world.state().transfers.contains_key(&payment_id(BUYS_BALANCE)) => {
                return self.buy(engine, false).await;
            }
            Plan::StealBalance => return Err(Failure::NotFound("nothing to steal")),
            Plan::CloseBalance => {
                let (id, _) =
                    engine.journal.balance(key.ok_or(Failure::UnknownKey)?)?.ok_or(Failure::UnknownKey)?;
                return Ok(engine.journal.close_balance(id).await.map(drop)?);
            }
        };
        let body = REQUESTS[request].as_bytes();
        let request =
            ProxyRequest::parse(&Default::default(), body, 128, Guard::default(), &Default::default())?;
        let path = request.job.outbound.target.path.to_string();
        let served = engine.proxy(request, means, engine.now(), Budget::new(1 << 30).room()).await?;

        let Given::Whole(reply) = &served.given else { unreachable!("no caller asks for a stream") };
        let mut state = self.world.state();
        if !reply.plain().is_empty() && !String::from_utf8_lossy(reply.plain()).contains(&path) {
            state.faults.push(format!("{plan:?} was given another request's reply"));
        }
        if matches!(plan, Plan::UseBalance(_)) && !served.cached {
            state.seen.insert("debit".into());
        }
        let process = state.crashes;
        state.replies.entry(reply.recorded.run).or_default().push((process, reply.plain().clone()));
        match reply.recorded.outcome {
            tollmesh_core::reply::Outcome::Unknown => Err(Failure::OutcomeUnknown),
            _ => Ok(()),
        }
    }

    async fn buy(&self, engine: &Arc<Engine>, is_buyer: bool) -> Result<(), Failure> {
        let claim = (is_buyer || self.world.one_in(2))
            .then(|| if is_buyer { "the buyer's" } else { "a guess" }.into());
        let wish = Wish { goods: Goods::Balance, terms: "terms".into(), price: Usd::micros(15_000), claim };
        let bought = engine.buy(wish, self.paying(BUYS_BALANCE, 3 * PRICE)).await?;
        if !is_buyer || *self.balance_key.lock().get_or_insert(bought.secret) != bought.secret {
            self.world.state().faults.push("a balance's payment was served twice".into());
        }
        Ok(())
    }
}
