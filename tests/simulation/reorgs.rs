//! A second scenario, on a chain that stalls, lags, reorganises, changes its fee, and carries another seller's
//! transfers. Wallets buy balances and sessions, spend and close them, and are paid out, while the process crashes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::sleep;
use tollmesh_core::ledger::{Entry, EntryKind, LedgerAccount, Position};
use tollmesh_core::money::{Amount, Price, Usd};
use tollmesh_core::payment::{Account, Asset, Finality, Payment, PaymentId, Settlement};
use tollmesh_core::run::{Backing, BoundPayment, Event, ProductKind, RunId};
use tollmesh_core::shares::CallerId;
use tollmesh_core::time::Timestamp;
use tollmesh_engine::{
    Buyer, Credential, Engine, EngineError, MemoryBudget, PaymentProof, PurchaseRequest, Settler,
    secret_digest,
};
use tollmesh_store::journal::{Creditor, Journal, Review};

use crate::callers::{payment, payment_id, wallet_of};
use crate::outside::units_of;
use crate::process::{start_engine, with_crashes};
use crate::products::{NODE, begin_payouts, earner, finish_payouts, target_request};
use crate::world::{PRICE, Sabotage, WINDOW, World};

/// In units, of which a dollar has 2,000.
const DOLLAR: u128 = 2000;
const BALANCE: u128 = 3 * DOLLAR;
const SESSION: u128 = DOLLAR * 2 / 5;
const WALLETS: u8 = 2;

/// One transfer's life on the chain, which is decided when it is first sent.
struct Transfer {
    amount: u128,
    fee: u128,
    is_ours: bool,
    lands_at: Timestamp,
    /// When it becomes final, or else when it is dropped.
    decided_at: Timestamp,
    is_dropped: bool,
    /// Once it has been dropped, whether it can never land again.
    is_void: bool,
    resends: u8,
}

#[derive(Clone, Copy, Debug)]
enum Action {
    BuyBalance,
    TopUp,
    /// A session, paid from the balance or by a payment.
    Spend {
        from_balance: bool,
    },
    /// A call to a target, which may fail and so become credit.
    Request,
    Close,
    PayOut,
}

struct Chain {
    world: Arc<World>,
    /// By the payment's number, whose remainder by 3 is its wallet.
    transfers: Mutex<BTreeMap<u8, Transfer>>,
    keys: Mutex<BTreeMap<u8, [u8; 32]>>,
    /// By wallet, what it has used of sessions that no new payment of its own was settled for.
    spent: Mutex<BTreeMap<u8, u128>>,
    actions: Mutex<Vec<(u8, Action)>>,
}

impl Chain {
    fn later(&self, seconds: u64) -> Timestamp {
        let wait = Duration::from_millis(self.world.below(seconds * 1000));
        self.world.now() + wait
    }

    /// What has reached our address for good, in our own transactions: from one wallet, or from all.
    fn final_money(&self, wallet: Option<u8>) -> u128 {
        let now = self.world.now();
        let transfers = self.transfers.lock();
        let finals = transfers.iter().filter(|(number, transfer)| {
            transfer.is_ours
                && !transfer.is_dropped
                && transfer.decided_at <= now
                && wallet.is_none_or(|wallet| *number % 3 == wallet)
        });
        finals.map(|(_, transfer)| transfer.amount).sum()
    }

    fn status(&self, number: u8) -> Settlement {
        let (now, transfers) = (self.world.now(), self.transfers.lock());
        let (transfer, transaction) =
            (&transfers[&number], format!("tx {number}.{}", transfers[&number].resends));
        if now < transfer.lands_at {
            self.world.saw("stalled");
            Settlement::Unknown { reason: String::new() }
        } else if transfer.is_ours || self.world.sabotage == Some(Sabotage::ClaimEveryTransfer) {
            let is_final = self.world.sabotage == Some(Sabotage::BelieveFirstBlock);
            Settlement::Landed { transaction, fee: Amount::new(transfer.fee), is_final }
        } else {
            self.world.saw("another seller's");
            Settlement::Unattributed { reason: String::new(), transaction: Some(transaction) }
        }
    }

    fn fault(&self, fault: String) {
        self.world.state().faults.push(fault);
    }
}

#[async_trait]
impl Settler for Chain {
    async fn settle(&self, payment: &Payment) -> Settlement {
        let (world, number) = (&self.world, payment.evidence[0]);
        world.pause_then("before settling").await;
        let (lands_at, is_ours) =
            (if world.one_in(8) { self.later(30) } else { world.now() }, !world.one_in(8));
        let transfer = Transfer {
            amount: payment.amount.units(),
            fee: world.below(5).into(),
            is_ours,
            lands_at,
            decided_at: lands_at.max(self.later(20)),
            is_dropped: is_ours && world.one_in(3),
            is_void: world.one_in(2),
            resends: 0,
        };
        self.transfers.lock().entry(number).or_insert(transfer);
        world.pause_then("after settling").await;
        self.status(number)
    }

    async fn resolve(&self, payment: &Payment) -> Settlement {
        self.settle(payment).await
    }

    async fn finality(&self, payments: &[&BoundPayment]) -> Vec<Finality> {
        self.world.pause_then("asking again").await;
        let (now, transfers) = (self.world.now(), self.transfers.lock());
        let finality = |bound: &&BoundPayment| {
            let transfer = &transfers[&bound.payment.evidence[0]];
            let (seen, finality) = match (now >= transfer.decided_at, transfer.is_dropped, transfer.is_void) {
                _ if self.world.one_in(8) => ("lagged", Finality::Dropped),
                (false, ..) => ("pending", Finality::Pending),
                (true, false, _) => ("final", Finality::Final),
                (true, true, true) if self.world.one_in(2) => {
                    ("void", Finality::Void { reason: String::new() })
                }
                (true, true, _) => ("dropped", Finality::Dropped),
            };
            self.world.saw(seen);
            finality
        };
        payments.iter().map(finality).collect()
    }

    async fn settle_again(&self, payment: &Payment) -> Settlement {
        let (number, now, decided_at) = (payment.evidence[0], self.world.now(), self.later(10));
        if let Some(transfer) = self
            .transfers
            .lock()
            .get_mut(&number)
            .filter(|transfer| transfer.is_dropped && now >= transfer.decided_at)
        {
            if transfer.is_void {
                return Settlement::Refused { reason: "expired".into() };
            }
            self.world.saw("landed again");
            (transfer.is_dropped, transfer.decided_at, transfer.resends) =
                (false, decided_at, transfer.resends + 1);
        }
        self.world.pause_then("after settling").await;
        self.status(number)
    }

    fn is_blocked(&self, _: &str) -> bool {
        false
    }

    fn proves_payer(&self, _: &Payment) -> bool {
        true
    }

    fn debit(&self, _: &Asset, price: Price) -> Option<Amount> {
        Some(units_of(price))
    }

    fn usd(&self, _: &Asset, _: Amount) -> Option<Usd> {
        None
    }
}

struct Signed(u8, u128);

#[async_trait]
impl PaymentProof for Signed {
    fn id(&self) -> PaymentId {
        payment_id(self.0)
    }

    fn claimed_payer(&self) -> Option<Account> {
        Some(wallet_of(self.0))
    }

    async fn verify(&self) -> Result<Payment, EngineError> {
        Ok(payment(self.0, self.1))
    }

    async fn prove(&self) -> Result<Payment, EngineError> {
        self.verify().await
    }
}

async fn act(chain: &Chain, engine: &Arc<Engine>, number: u8, action: Action) -> Result<(), EngineError> {
    let (world, journal, wallet) = (&chain.world, &engine.journal, number % 3);
    let paying = |amount| Buyer::new(Credential::Payment(Box::new(Signed(number, amount))), None);
    let buy = async |product, units: u128, deposit_to, buyer| {
        let price = Usd::micros(units as u64 * 500);
        let purchase = PurchaseRequest {
            product,
            terms: "terms".into(),
            price,
            idempotency_key: Some("k".into()),
            deposit_to,
        };
        tollmesh_engine::buy(engine, purchase, buyer).await.map(|bought| bought.secret)
    };
    let digest = chain.keys.lock().get(&wallet).map(secret_digest).ok_or(EngineError::UnknownKey);
    let key = async || journal.balances.key(digest.clone()?).await?.ok_or(EngineError::UnknownKey);
    world.activity.notify_one();
    match action {
        Action::BuyBalance => {
            let secret = buy(ProductKind::Balance, BALANCE, None, paying(BALANCE)).await?;
            chain.keys.lock().insert(wallet, secret);
        }
        Action::TopUp => {
            buy(ProductKind::TopUp, BALANCE, Some(key().await?.balance), paying(BALANCE)).await.map(drop)?
        }
        Action::Close => drop(journal.balances.close(&*key().await?).await?),
        Action::Request => {
            let (mut request, memory) = (
                target_request(),
                MemoryBudget::new(&Default::default(), std::env::temp_dir()).permit(CallerId::MANY),
            );
            request.options.key.0.0[16] = number;
            tollmesh_engine::serve_paid(
                engine,
                request,
                paying(PRICE + 5),
                (engine.now(), Default::default()),
                memory,
            )
            .await?;
        }
        Action::Spend { from_balance } => {
            let buyer = if from_balance {
                Buyer::new(Credential::Balance(digest.clone()?), None)
            } else {
                paying(SESSION + 5)
            };
            let secret = buy(ProductKind::Session, SESSION, None, buyer).await?;
            let stored =
                journal.runs.of_secret(secret_digest(&secret)).await?.ok_or(EngineError::UnknownKey)?;
            let lock = journal.runs.lock(&stored).await?.ok_or(EngineError::UnknownKey)?;
            let cut_short = world.one_in(4);
            let used = if cut_short { Amount::ZERO } else { stored.price };
            for event in [Event::Opened { least: Amount::ZERO }, Event::Closed { used }] {
                world.pause_then("in a session").await;
                lock.commit(event, earner(), Vec::new(), engine.now()).await?;
            }
            if !cut_short && stored.run.bound_payment().is_none_or(|bound| bound.from_credit) {
                let spent = *chain
                    .spent
                    .lock()
                    .entry(wallet)
                    .and_modify(|spent| *spent += SESSION)
                    .or_insert(SESSION);
                let backed = chain.final_money(Some(wallet));
                world.saw(if spent > backed { "spent before finality" } else { "spent" });
                if spent > backed + DOLLAR {
                    chain.fault(format!(
                        "wallet {wallet} spent {spent}, more than a dollar beyond its final {backed}"
                    ));
                }
            }
        }
        Action::PayOut => {
            begin_payouts(journal, wallet_of(wallet)).await?;
            let open = journal.payouts.open().await?.into_values().collect::<Vec<_>>();
            let sent = world
                .state()
                .payouts
                .iter()
                .filter(|(id, _)| open.iter().all(|open| open.reference != **id))
                .map(|(_, sent)| sent.1)
                .sum::<u128>();
            let (out, backed) = (
                sent + open.iter().map(|payout| payout.amount.units()).sum::<u128>(),
                chain.final_money(None),
            );
            let is_unbacked = |payout: &&tollmesh_store::journal::Payout| {
                payout.creditor == Creditor::Payer
                    && payout.to == wallet_of(wallet)
                    && payout.amount.units() > chain.final_money(Some(wallet))
            };
            if out > backed || open.iter().any(|payout| is_unbacked(&payout)) {
                chain.fault(format!(
                    "{out} was paid out against {backed}, so some of it no final payment backs"
                ));
            }
            finish_payouts(world, journal).await?;
        }
    }
    Ok(())
}

pub fn simulate(seed: u64, sabotage: Option<Sabotage>) -> (Arc<World>, Result<(), String>) {
    let world = Arc::new(World::new(seed, sabotage));
    let plan = |turn: u8| {
        let action = match world.below(12) {
            _ if turn < WALLETS => Action::BuyBalance,
            0 => Action::TopUp,
            1..6 => Action::Spend { from_balance: true },
            6 | 7 => Action::Spend { from_balance: false },
            8 => Action::Request,
            9 => Action::Close,
            _ => Action::PayOut,
        };
        (turn * 3 + if turn < WALLETS { turn } else { world.below(WALLETS.into()) as u8 }, action)
    };
    let actions =
        Mutex::new((0..6 + world.below(10) as u8).map(plan).collect::<Vec<_>>().into_iter().rev().collect());
    let chain = Arc::new(Chain {
        world: world.clone(),
        transfers: Mutex::default(),
        keys: Mutex::default(),
        spent: Mutex::default(),
        actions,
    });
    let verdict = with_crashes(&world, async |journal| live(&chain, journal).await);
    (world, verdict)
}

async fn live(chain: &Arc<Chain>, journal: Journal) -> Result<(), String> {
    let (world, mut callers) = (&chain.world, Vec::new());
    let engine = start_engine(world, &journal, chain.clone());
    while let Some((number, action)) = { chain.actions.lock().pop() } {
        let (chain, engine) = (chain.clone(), engine.clone());
        callers.push(tokio::spawn(async move {
            let result = act(&chain, &engine, number, action).await;
            chain.world.log(format!("{number} {action:?}: {result:?}"));
            if result == Err(EngineError::NotFinal) {
                chain.world.saw("refused until final");
            }
        }));
        sleep(world.delay() * 8).await;
    }
    for caller in callers {
        caller.await.unwrap();
    }
    // The chain hides a void payment from about half of all looks, and an old one is looked at once a minute.
    for _ in 0..4000 {
        // The operator looks each flagged payment up, and finds that it paid the other seller.
        for run in journal.runs.unresolved().await.unwrap() {
            if run.run.bound_payment().is_some_and(|bound| bound.flag.is_some()) {
                let _ = journal
                    .runs
                    .resolve(run.id, Settlement::Refused { reason: "the other seller's".into() })
                    .await;
            }
        }
        let watched = journal.finality.watched().await.unwrap();
        if engine.tasks.is_empty()
            && crate::judge::is_at_rest(&journal).await
            && watched.iter().all(|(_, watch)| watch.closes_at.is_some())
        {
            world.state().points_to_crash = None;
            journal.balances.drain_closed().await.unwrap();
            // A watch that collects a debt stays open for another round.
            while let Some((id, watch)) = journal.finality.watched().await.unwrap().pop() {
                sleep(Duration::from_millis(2)).await;
                journal.finality.close(id, &watch).await.unwrap();
            }
            return verdict(chain, &journal).await;
        }
        sleep(WINDOW / 4).await;
    }
    Err("some payments were never decided".into())
}

async fn verdict(chain: &Chain, journal: &Journal) -> Result<(), String> {
    let (world, mut faults) = (&chain.world, Vec::new());
    finish_payouts(world, journal).await.unwrap();
    for stored in journal.payments.page(RunId(0)..RunId::MAX, false, usize::MAX).await.unwrap() {
        let id = stored.run.bound_payment().unwrap().payment.id;
        let is_anothers = chain
            .transfers
            .lock()
            .iter()
            .any(|(number, transfer)| payment_id(*number) == id && !transfer.is_ours);
        if is_anothers
            && (stored.backing != Backing::Unconfirmed
                || stored.run.purchase().is_some()
                || stored.run.amount.units() > DOLLAR / 100)
        {
            faults.push(format!("the payment of run {} bought twice", stored.id));
        } else if is_anothers {
            journal.payments.review(&stored, Review::Failed).await.unwrap();
        }
    }
    journal.balances.drain_closed().await.unwrap();
    // Every transfer that is going to be final is by now.
    let paid_in: u128 = chain
        .transfers
        .lock()
        .values()
        .filter(|transfer| transfer.is_ours && !transfer.is_dropped)
        .map(|transfer| transfer.amount)
        .sum();
    let fees: u128 = chain
        .transfers
        .lock()
        .values()
        .filter(|transfer| transfer.is_ours)
        .map(|transfer| transfer.fee)
        .sum();
    let paid_out: u128 = world.state().payouts.values().map(|(_, amount)| amount).sum();
    let (mut on_chain, mut clearing, mut spendable) = (0, 0, BTreeMap::<Account, i128>::new());
    let mut write_offs = 0;
    for entry in journal.ledger.page(Position::default()..Position::END, usize::MAX).await.unwrap() {
        let Entry { position, kind, from, to, amount, run, .. } = &entry;
        world.state().trace.push(format!("{position} {kind} of {amount} from {from} to {to}, in {run:?}"));
        let change = |is: fn(&LedgerAccount) -> bool| {
            entry.amount.signed() * (i128::from(is(&entry.to)) - i128::from(is(&entry.from)))
        };
        on_chain -= change(|account| *account == LedgerAccount::Chain);
        clearing += change(|account| matches!(account, LedgerAccount::Clearing(_)));
        if entry.kind == EntryKind::WriteOff {
            world.saw("written off");
            write_offs += 1;
        } else if entry.kind == EntryKind::Reversal && entry.to == LedgerAccount::Losses {
            world.saw("a debt was collected");
        }
        *spendable.entry(Account::clone(&entry.labels.payer)).or_default() +=
            change(|account| matches!(account, LedgerAccount::Balance(_) | LedgerAccount::Credit(_)));
    }
    for wallet in 0..WALLETS {
        let (left, backed) = (spendable.get(&wallet_of(wallet)).copied(), chain.final_money(Some(wallet)));
        if left > Some(backed as i128) {
            faults.push(format!(
                "wallet {wallet} can still spend {left:?}, and its final payments are {backed}"
            ));
        }
    }
    if on_chain != paid_in as i128 - (fees + paid_out) as i128 || clearing != 0 {
        faults.push(format!("the ledger has {on_chain} on the chain and {clearing} clearing, after {paid_in} in, {fees} of fees and {paid_out} out"));
    }
    let earnings = journal.payouts.earnings(Some(NODE)).await.unwrap().remove(&NODE).unwrap_or_default();
    // Each debt's part of an earning is rounded down, in the node's favour.
    if earnings.iter().any(|earnings| earnings.earned.units() > paid_in + write_offs) {
        faults.push(format!("a node keeps {earnings:?}, which no final payment backs"));
    }
    faults.extend(journal.ledger.audit().await.unwrap().into_values().flat_map(|audit| audit.faults));
    faults.append(&mut world.state().faults);
    if faults.is_empty() { Ok(()) } else { Err(faults.join("; ")) }
}
