//! Callers of several payers that retry, give up and share payments, and strangers that steal and forge them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tollmesh_core::guard::Guard;
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::payment::{Account, Asset, Payment, PaymentId};
use tollmesh_core::request::{Audience, ProxyRequest};
use tollmesh_core::run::{Payer, ProductKind, RunId};
use tollmesh_core::shares::CallerId;
use tollmesh_core::time::Timestamp;
use tollmesh_engine::{
    Buyer, Credential, Engine, EngineError, MemoryBudget, PaymentProof, PurchaseRequest, ReplyBody,
    secret_digest,
};
use tollmesh_gateway::error::ApiError;

use crate::audience;
use crate::products::{self, PURCHASE_PRICE};
use crate::world::{PRICE, Sabotage, WINDOW, World};

/// Writes under these paths are kept for longer than a simulation lasts, so a payer sends each only once.
pub const ONCE_ONLY: [&str; 2] = ["/kept", "/keyed"];
const REQUESTS: [&str; 9] = [
    r#"{"target_url":"http://up.example/kept","method":"POST","headers":{"x-cache-ttl":86400}}"#,
    r#"{"target_url":"http://up.example/keyed","method":"PUT","headers":{"x-cache-ttl":0,"x-idempotency-key":"k"}}"#,
    r#"{"target_url":"http://up.example/fleeting","method":"POST","headers":{"x-cache-ttl":1}}"#,
    r#"{"target_url":"http://up.example/read"}"#,
    r#"{"target_url":"http://up.example/read","headers":{"x-cache-ttl":0}}"#,
    r#"{"target_url":"http://up.example/private"}"#,
    r#"{"target_url":"http://up.example/item","method":"PUT","body":"A"}"#,
    r#"{"target_url":"http://up.example/item","method":"PUT","body":"B"}"#,
    r#"{"target_url":"http://up.example/item"}"#,
];
/// The request after the last of those is for a target.
const KINDS: usize = REQUESTS.len() + 1;
const WALLETS: u8 = 3;
/// Payments with these numbers are brought to all sorts of requests.
const REPLAYED: u8 = 2;
/// Each of these is shared by all replicas of one request.
const SHARED: u8 = 10;
/// Payments from this number on name a wallet that did not sign them.
const FORGED: u8 = 200;
const BUYS_BALANCE: u8 = 99;
const BUYS_SESSION: u8 = 98;
const BUYS_JOIN: u8 = 97;

#[derive(Clone, Copy, Debug)]
enum Plan {
    Unpaid(usize),
    Pay(usize, u8),
    /// Brings the latest of the payments that it can see on the chain.
    Steal(usize),
    UseBalance(usize),
    BuyBalance,
    /// Brings the buyer's payment, as seen on the chain, without its `Idempotency-Key`.
    StealBalance,
    CloseBalance,
    Session,
    /// A session that the balance pays for as it goes.
    Slices,
    Join,
    /// Pays the node, and this wallet's credit.
    PayOut(u8),
}

pub struct Callers {
    world: Arc<World>,
    /// Each caller's plan, and how many more times it will try.
    plans: Mutex<BTreeMap<usize, (Plan, u64)>>,
    balance: Mutex<Option<[u8; 32]>>,
    /// It is kept here, since the journal no longer gives it once the balance is closed.
    balance_id: Mutex<RunId>,
    /// A payment's window opens no earlier than this.
    first_verified: Mutex<BTreeMap<u8, Timestamp>>,
}

pub fn payment_id(number: u8) -> PaymentId {
    PaymentId::of(&[&[number]])
}

pub fn wallet_of(number: u8) -> Account {
    let asset = Asset { network: "chain".into(), token: "token".into() };
    Account { address: format!("payer {}", number % WALLETS), asset }
}

struct SimulatedPayment<'a> {
    callers: &'a Callers,
    number: u8,
    amount: u128,
}

impl SimulatedPayment<'_> {
    /// Half of all verifiers can see that a payment has moved. The others have no chain to ask.
    fn check_signature_and_nonce(&self) -> Result<(), EngineError> {
        let world = &self.callers.world;
        let has_moved = world.state().transfers.contains_key(&self.id());
        if self.number >= FORGED {
            Err(EngineError::Unpaid(Some("bad signature".into())))
        } else if has_moved && world.one_in(2) {
            Err(EngineError::Unpaid(Some("nonce used".into())))
        } else {
            Ok(())
        }
    }
}

#[async_trait]
impl PaymentProof for SimulatedPayment<'_> {
    fn id(&self) -> PaymentId {
        payment_id(self.number)
    }

    fn claimed_payer(&self) -> Option<Account> {
        Some(wallet_of(self.number))
    }

    async fn verify(&self) -> Result<Payment, EngineError> {
        let Callers { world, first_verified, .. } = self.callers;
        world.pause_then("verifying").await;
        first_verified.lock().entry(self.number).or_insert(world.now());
        self.check_signature_and_nonce()?;
        Ok(payment(self.number, self.amount))
    }

    async fn prove(&self) -> Result<Payment, EngineError> {
        let world = &self.callers.world;
        world.pause_then("proving").await;
        if world.one_in(10) {
            return Err(EngineError::PaymentsUnavailable("the chain is down".into()));
        }
        if world.sabotage != Some(Sabotage::BelieveClaimedPayer) {
            self.check_signature_and_nonce()?;
        }
        Ok(payment(self.number, self.amount))
    }
}

impl Callers {
    pub fn new(world: &Arc<World>) -> Arc<Self> {
        let (first, kinds) = (world.below(KINDS as u64), 1 + world.below(3));
        let has_balance = world.one_in(3);
        let plan = |caller: usize| {
            let request = (first + world.below(kinds)) as usize % KINDS;
            match world.below(18) {
                _ if has_balance && caller == 0 => Plan::BuyBalance,
                0 if has_balance => Plan::StealBalance,
                1 if has_balance => Plan::CloseBalance,
                2 | 15 if has_balance && world.one_in(2) => Plan::Slices,
                2..7 if has_balance => Plan::UseBalance(request),
                0 | 7 => Plan::Unpaid(request),
                1 | 8 => Plan::Pay(request, world.below(REPLAYED.into()) as u8),
                2 | 3 | 9 => Plan::Pay(request, SHARED + request as u8),
                15 => Plan::Session,
                16 => Plan::Join,
                17 => Plan::PayOut(world.below(WALLETS.into()) as u8),
                12 => Plan::Steal(request),
                13 => Plan::Pay(request, FORGED + caller as u8),
                _ => Plan::Pay(request, 100 + caller as u8),
            }
        };
        let plans = (0..2 + world.below(7) as usize)
            .map(|caller| (caller, (plan(caller), 1 + world.below(4))))
            .collect();
        Arc::new(Self {
            world: world.clone(),
            plans: Mutex::new(plans),
            balance: Mutex::default(),
            balance_id: Mutex::default(),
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

    fn judge_failure(&self, plan: Plan, failure: &ApiError) -> &'static str {
        let now = self.world.now();
        let mut state = self.world.state();
        match (failure, plan) {
            (
                ApiError::Engine(EngineError::Internal | EngineError::Journal(_) | EngineError::Conflict),
                _,
            ) => state.faults.push(format!("{plan:?} got: {failure}")),
            (ApiError::Engine(EngineError::Unpaid(Some(why))), Plan::Pay(_, number))
                if number >= REPLAYED && !why.message.is_empty() =>
            {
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

    fn paying(&self, number: u8, amount: u128) -> Credential<'_> {
        Credential::Payment(Box::new(SimulatedPayment { callers: self, number, amount }))
    }

    fn latest_on_chain(&self) -> Option<u8> {
        let transfers = &self.world.state().transfers;
        transfers.values().flatten().max_by_key(|transfer| transfer.sent_at).map(|transfer| transfer.number)
    }

    async fn call(&self, plan: Plan, engine: &Arc<Engine>) -> Result<(), ApiError> {
        let digest = self.balance.lock().map(|secret| secret_digest(&secret));
        let key = match digest {
            Some(digest) => engine.journal.balances.key(digest).await?,
            None => None,
        };
        if let Some(key) = &key {
            *self.balance_id.lock() = key.balance;
        }
        let balance = digest.map(|digest| (*self.balance_id.lock(), digest));
        self.world.activity.notify_one();
        let (request, credential, payer) = match (plan, balance) {
            (Plan::Unpaid(request), _) | (Plan::UseBalance(request), None) => {
                (request, Credential::None, None)
            }
            (Plan::Pay(request, number), _) => (
                request,
                self.paying(number, PRICE),
                (number < FORGED).then(|| Payer::Wallet(wallet_of(number))),
            ),
            (Plan::Steal(request), _) => {
                let stolen = self.latest_on_chain().ok_or(ApiError::NotFound("nothing to steal"))?;
                (request, self.paying(stolen, PRICE), None)
            }
            (Plan::UseBalance(request), Some((id, key))) => {
                (request, Credential::Balance(key), Some(Payer::Balance(id)))
            }
            (Plan::Session, _) => {
                let buyer = Buyer::new(self.paying(BUYS_SESSION, PURCHASE_PRICE), None);
                return Ok(products::use_session(&self.world, engine, buyer).await?);
            }
            (Plan::Slices, _) => {
                return Ok(
                    products::use_slices(&self.world, engine, key.ok_or(EngineError::UnknownKey)?).await?
                );
            }
            (Plan::Join, _) => {
                let buyer = Buyer::new(self.paying(BUYS_JOIN, PURCHASE_PRICE), None);
                return Ok(products::join(&self.world, engine, buyer).await?);
            }
            (Plan::PayOut(wallet), _) => {
                products::begin_payouts(&engine.journal, wallet_of(wallet)).await?;
                return Ok(products::finish_payouts(&self.world, &engine.journal).await?);
            }
            (Plan::BuyBalance, _) => return self.buy(engine, true).await,
            (Plan::StealBalance, _)
                if self.world.state().transfers.contains_key(&payment_id(BUYS_BALANCE)) =>
            {
                return self.buy(engine, false).await;
            }
            (Plan::StealBalance, _) => return Err(ApiError::NotFound("nothing to steal")),
            (Plan::CloseBalance, _) => {
                return Ok(engine
                    .journal
                    .balances
                    .close(&*key.ok_or(EngineError::UnknownKey)?)
                    .await
                    .map(drop)?);
            }
        };
        let (request, buyer) = (self.request(request), Buyer::new(credential, None));
        let outbound = &request.job.outbound;
        let (path, body, began_at) =
            (outbound.target.path.path().to_owned(), outbound.body.to_vec(), engine.now());
        let call = audience::Call { path, body, payer, payment: buyer.payment_id(), began_at };
        let memory = MemoryBudget::new(&Default::default(), std::env::temp_dir()).permit(CallerId::MANY);
        let served =
            tollmesh_engine::serve_paid(engine, request, buyer, (began_at, Default::default()), memory)
                .await?;

        let ReplyBody::Whole(reply) = &served.body else { unreachable!("no caller asks for a stream") };
        let (now, mut state) = (engine.now(), self.world.state());
        if let Err(fault) = audience::judge(&mut state, &call, reply, now) {
            state.faults.push(format!("{plan:?}: {fault}"));
        }
        if matches!(plan, Plan::UseBalance(_)) && !served.cached {
            state.seen.insert("debit".into());
        }
        let process = state.crashes;
        state.replies.entry(reply.recorded.run).or_default().push((process, reply.plain().clone()));
        match reply.recorded.outcome {
            tollmesh_core::reply::Outcome::Unknown => Err(ApiError::OutcomeUnknown),
            _ => Ok(()),
        }
    }

    fn request(&self, index: usize) -> ProxyRequest {
        let Some(mut body) = REQUESTS.get(index).map(|body| (*body).to_owned()) else {
            return products::target_request();
        };
        if self.world.sabotage == Some(Sabotage::HideWrites) && body.contains(r#""B""#) {
            body = body.replace("/item", "/item?");
        }
        let parsed = ProxyRequest::parse(
            &Default::default(),
            body.as_bytes(),
            128,
            Guard::default(),
            &Default::default(),
        );
        let mut request = parsed.unwrap();
        if self.world.sabotage == Some(Sabotage::ShareEveryReply) {
            request.options.audience = Audience::Anyone;
        }
        request
    }

    async fn buy(&self, engine: &Arc<Engine>, is_buyer: bool) -> Result<(), ApiError> {
        let idempotency_key = (is_buyer || self.world.one_in(2))
            .then(|| if is_buyer { "the buyer's" } else { "a guess" }.into());
        let purchase = PurchaseRequest {
            product: ProductKind::Balance,
            terms: "terms".into(),
            price: Usd::micros(15_000),
            idempotency_key,
            deposit_to: None,
        };
        let bought =
            tollmesh_engine::buy(engine, purchase, Buyer::new(self.paying(BUYS_BALANCE, 3 * PRICE), None))
                .await?;
        if !is_buyer || *self.balance.lock().get_or_insert(bought.secret) != bought.secret {
            self.world.state().faults.push("a balance's payment was served twice".into());
        }
        Ok(())
    }
}

pub fn payment(number: u8, amount: u128) -> Payment {
    Payment {
        id: payment_id(number),
        payer: wallet_of(number),
        amount: Amount::new(amount),
        usd: Usd::micros(amount as u64 * 500),
        expires_at: Default::default(),
        evidence: vec![number].into(),
    }
}
