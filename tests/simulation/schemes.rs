//! A third scenario: callers pay by voucher and by `upto`, ask for refunds, withdraw, and replay what a claim has
//! made public, while the process crashes. The verdict is read from the contracts and the upstream's log.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::sleep;
use tollmesh_core::channel::{ChannelTerms, Deposit, SignedVoucher};
use tollmesh_core::digest::Digest;
use tollmesh_core::ledger::{EntryKind, Position};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Account, Payment, PaymentId};
use tollmesh_core::run::Payer;
use tollmesh_core::shares::CallerId;
use tollmesh_engine::channels::{self, Voucher};
use tollmesh_engine::{Buyer, Credential, Engine, EngineError, MemoryBudget, PaymentProof};
use tollmesh_store::Journal;

use crate::callers::{payment, payment_id, wallet_of};
use crate::escrow::{Chain, EXPOSURE, WITHDRAW_DELAY, give_back};
use crate::process::{start_engine, with_crashes};
use crate::products::target_request;
use crate::world::{PRICE, Sabotage, Visit, World};

const CHANNEL: Digest = Digest([7; 32]);
const DEPOSIT: u128 = 4 * PRICE;

#[derive(Clone, Copy, Debug)]
enum Action {
    Voucher,
    Upto,
    /// A stranger sends a voucher that it has read on the chain.
    Replay,
    Claim,
    Refund,
    Withdraw,
}

struct Scenario {
    chain: Chain,
    /// The payer's count, as the stock client keeps it, and the highest voucher that it has signed.
    count: Mutex<(u128, u128)>,
    actions: Mutex<Vec<(u8, Action)>>,
}

struct Permit(u8);

#[async_trait]
impl PaymentProof for Permit {
    fn id(&self) -> PaymentId {
        payment_id(self.0)
    }

    fn claimed_payer(&self) -> Option<Account> {
        Some(wallet_of(self.0))
    }

    async fn verify(&self) -> Result<Payment, EngineError> {
        Ok(payment(self.0, PRICE))
    }

    async fn prove(&self) -> Result<Payment, EngineError> {
        self.verify().await
    }
}

fn voucher(amount: u128, deposit: Option<u128>) -> Arc<Voucher> {
    let (payer, config) = (wallet_of(0), "".into());
    Arc::new(Voucher {
        terms: ChannelTerms {
            id: CHANNEL,
            signer: payer.address.clone(),
            payer,
            withdraw_delay: WITHDRAW_DELAY,
            config,
        },
        signed: SignedVoucher { amount: Amount::new(amount), signature: "".into() },
        address: CallerId::MANY,
        is_on_offer: true,
        ceiling: Amount::new(PRICE),
        deposit: deposit.map(|amount| Deposit { amount: Amount::new(amount), evidence: "".into() }),
        deposited: Default::default(),
    })
}

async fn call(engine: &Arc<Engine>, number: u8, credential: Credential<'_>) -> Result<(), EngineError> {
    let (mut request, budget) =
        (target_request(), MemoryBudget::new(&Default::default(), std::env::temp_dir()));
    request.options.key.0.0[16] = number;
    let (buyer, asked) = (Buyer::new(credential, None), (engine.now(), Default::default()));
    tollmesh_engine::serve_paid(engine, request, buyer, asked, budget.permit(CallerId::MANY)).await.map(drop)
}

async fn pay_by_voucher(scenario: &Scenario, engine: &Arc<Engine>, number: u8) -> Result<(), EngineError> {
    for _ in 0..3 {
        let amount = scenario.count.lock().0 + PRICE;
        let signed = scenario.count.lock().1.max(amount);
        scenario.count.lock().1 = signed;
        let voucher = voucher(amount, Some(DEPOSIT));
        match call(engine, number, Credential::Voucher(voucher.clone())).await {
            Err(EngineError::OutOfStep) => {
                let correction = channels::correction(engine, &voucher).await?;
                scenario.count.lock().0 = correction.map_or(0, |correction| correction.base.units());
                scenario.chain.world.saw("corrected");
            }
            served => return served.map(|()| scenario.count.lock().0 = amount),
        }
    }
    Err(EngineError::OutOfStep)
}

async fn act(
    scenario: &Scenario,
    engine: &Arc<Engine>,
    number: u8,
    action: Action,
) -> Result<(), EngineError> {
    let chain @ Chain { world, contracts, .. } = &scenario.chain;
    world.activity.notify_one();
    match action {
        Action::Voucher => {
            pay_by_voucher(scenario, engine, number).await.map(|()| world.saw("by voucher"))?
        }
        Action::Upto => match call(engine, number, Credential::Payment(Box::new(Permit(number)))).await {
            Err(EngineError::Unpaid(_)) => world.saw("exposure full"),
            served => served.map(|()| world.saw("by upto"))?,
        },
        Action::Replay => {
            let Some((_, amount)) = contracts.lock().public.last().copied() else { return Ok(()) };
            world.saw("replayed");
            call(engine, number, Credential::Voucher(voucher(amount.units(), None))).await?;
            world.state().faults.push("a public voucher bought a call".into());
        }
        Action::Claim => drop(channels::claim_all(engine, chain).await?),
        Action::Refund => drop(channels::refund(engine, &voucher(0, None), None).await?),
        Action::Withdraw => {
            let now = world.now();
            contracts.lock().change(CHANNEL, now, |state| {
                if state.withdrawing == Amount::ZERO {
                    (state.withdrawing, state.withdrawal_began) =
                        (state.balance.saturating_minus(state.claimed), now.seconds());
                }
            });
        }
    }
    Ok(())
}

pub fn simulate(seed: u64, sabotage: Option<Sabotage>) -> (Arc<World>, Result<(), String>) {
    let world = Arc::new(World::new(seed, sabotage));
    let plan = |number: u8| match world.below(24) {
        0..11 => (number, Action::Voucher),
        11..18 => (number, Action::Upto),
        18 | 19 => (number, Action::Replay),
        20 | 21 => (number, Action::Claim),
        22 => (number, Action::Refund),
        _ => (number, Action::Withdraw),
    };
    let scenario = Arc::new(Scenario {
        chain: Chain { world: world.clone(), asset: wallet_of(0).asset, contracts: Arc::default() },
        count: Mutex::default(),
        actions: Mutex::new((0..8 + world.below(16) as u8).map(plan).collect()),
    });
    let verdict = with_crashes(&world, async |journal| live(&scenario, journal).await);
    (world, verdict)
}

async fn live(scenario: &Arc<Scenario>, journal: Journal) -> Result<(), String> {
    let (chain, mut callers) = (&scenario.chain, Vec::new());
    let (world, engine) = (&chain.world, start_engine(&chain.world, &journal, Arc::new(chain.clone())));
    while let Some((number, action)) = { scenario.actions.lock().pop() } {
        let (scenario, engine) = (scenario.clone(), engine.clone());
        callers.push(tokio::spawn(async move {
            let result = act(&scenario, &engine, number, action).await;
            scenario.chain.world.log(format!("{number} {action:?}: {result:?}"));
        }));
        sleep(world.delay() * 4).await;
    }
    for caller in callers {
        caller.await.unwrap();
    }
    let state = || chain.contracts.lock().state(CHANNEL, u64::MAX);
    for _ in 0..400 {
        sleep(Duration::from_secs(5)).await;
        if state().withdrawing != Amount::ZERO {
            // Nobody asks for a claim while a withdrawal is on its way.
            if world.now().seconds() < state().withdrawal_began + WITHDRAW_DELAY.as_secs() {
                continue;
            }
            chain.contracts.lock().change(CHANNEL, world.now(), |state| give_back(state, state.withdrawing));
            world.saw("withdrawn");
        }
        let is_settled =
            journal.deferred.all().await.unwrap().iter().all(|unsettled| unsettled.failed_at.is_some());
        let _ = channels::claim_all(&engine, chain).await;
        let is_entered = journal.channels.open().await.unwrap().iter().all(|(channel, usage)| {
            !channel.is_changing()
                && channel.escrow == state()
                && channel.claimable(*usage) <= channel.final_claimed()
        });
        if is_settled && is_entered && engine.tasks.is_empty() && crate::judge::is_at_rest(&journal).await {
            world.state().points_to_crash = None;
            return verdict(scenario, &journal).await;
        }
    }
    Err("some money was never collected".into())
}

async fn verdict(scenario: &Scenario, journal: &Journal) -> Result<(), String> {
    let entries = journal.ledger.page(Position::default()..Position::END, usize::MAX).await.unwrap();
    let mut faults: Vec<_> =
        journal.ledger.audit().await.unwrap().into_values().flat_map(|audit| audit.faults).collect();
    let entered = |kind| {
        entries.iter().filter(|entry| entry.kind == kind).map(|entry| entry.amount.units()).sum::<u128>()
    };
    let (contracts, state) = (scenario.chain.contracts.lock(), &mut *scenario.chain.world.state());

    // A crash can lose an answer that no caller has seen, and that call is then not charged.
    let worth = |is_counted: &dyn Fn(&Visit) -> bool| {
        let served = |has_crashed: bool| {
            let visits = state.visits.iter().filter(|visit| visit.has_succeeded && is_counted(visit));
            visits
                .filter(|visit| has_crashed || !visit.is_near_crash)
                .map(|visit| visit.run)
                .collect::<BTreeSet<_>>()
                .len() as u128
                * PRICE
        };
        served(false)..=served(true)
    };
    let (by_voucher, claimed) = (
        worth(&|visit| visit.payer == Payer::Channel(CHANNEL)),
        contracts.state(CHANNEL, u64::MAX).claimed.units(),
    );
    if !by_voucher.contains(&claimed)
        || claimed != entered(EntryKind::Claim)
        || claimed > scenario.count.lock().1
    {
        faults.push(format!(
            "{by_voucher:?} was served by voucher, {claimed} claimed, and {} entered",
            entered(EntryKind::Claim)
        ));
    }
    let is_funded =
        |visit: &Visit| (0..=u8::MAX).step_by(2).any(|number| visit.payment == Some(payment_id(number)));
    let (funded, collected) = (worth(&is_funded), contracts.collected.values().sum::<u128>());
    if !funded.contains(&collected) || collected != entered(EntryKind::Payment) {
        faults.push(format!(
            "{funded:?} was served by upto, {collected} settled, and {} entered",
            entered(EntryKind::Payment)
        ));
    }
    let unfunded = worth(&|visit| visit.payment.is_some() && !is_funded(visit));
    if *unfunded.start() > EXPOSURE {
        faults.push(format!("{unfunded:?} was served for nothing, which is past the exposure"));
    }
    faults.append(&mut state.faults);
    if faults.is_empty() { Ok(()) } else { Err(faults.join("; ")) }
}
