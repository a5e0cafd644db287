//! A chain with x402's escrow and `upto`. It lags, drops transactions and loses answers, and it keeps the contracts' rules.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tollmesh_core::channel::{
    BlockId, ChainDown, ChannelTerms, Claim, Deposit, Escrow, EscrowFees, EscrowState, Reading, Refund,
};
use tollmesh_core::digest::Digest;
use tollmesh_core::money::{Amount, Price, Usd};
use tollmesh_core::payment::{Asset, Collector, Deferral, Finality, Payment, PaymentId, Settlement};
use tollmesh_core::run::BoundPayment;
use tollmesh_core::time::Timestamp;
use tollmesh_engine::Settler;

use crate::outside::units_of;
use crate::world::{PRICE, Sabotage, World};

pub const WITHDRAW_DELAY: Duration = Duration::from_secs(400);
pub const EXPOSURE: u128 = 3 * PRICE;
/// There is a block every millisecond.
const FINAL_AFTER: u64 = 5000;

#[derive(Default)]
pub struct Contracts {
    /// Each channel's states, with the block in which each began.
    history: BTreeMap<Digest, Vec<(u64, EscrowState)>>,
    /// The vouchers that claims have put on the chain.
    pub public: Vec<(Digest, Amount)>,
    pub collected: BTreeMap<PaymentId, u128>,
}

impl Contracts {
    pub fn state(&self, id: Digest, block: u64) -> EscrowState {
        let states = self.history.get(&id).into_iter().flatten();
        states.take_while(|(since, _)| *since <= block).last().map(|(_, state)| *state).unwrap_or_default()
    }

    pub fn change(&mut self, id: Digest, now: Timestamp, change: impl FnOnce(&mut EscrowState)) {
        let mut state = self.state(id, u64::MAX);
        change(&mut state);
        self.history.entry(id).or_default().push((now.millis(), state));
    }

    fn claim(&mut self, world: &World, claims: &[Claim]) {
        for Claim { terms, voucher, total } in claims {
            self.public.push((terms.id, voucher.amount));
            if *total <= voucher.amount.min(self.state(terms.id, u64::MAX).balance) {
                self.change(terms.id, world.now(), |state| state.claimed = state.claimed.max(*total));
                world.saw("claimed");
            }
        }
    }
}

#[derive(Clone)]
pub struct Chain {
    pub world: Arc<World>,
    pub asset: Asset,
    pub contracts: Arc<Mutex<Contracts>>,
}

pub fn give_back(state: &mut EscrowState, amount: Amount) {
    state.balance = state.balance.saturating_minus(amount).max(state.claimed);
    state.withdrawing = state.withdrawing.saturating_minus(amount);
}

impl Chain {
    /// It may not be sent, or be sent and not answered. It has a block of its own.
    async fn send(&self, transaction: impl FnOnce(&mut Contracts)) -> Settlement {
        self.world.pause_then("before settling").await;
        if self.world.one_in(6) {
            return Settlement::NotAttempted { reason: String::new() };
        }
        tokio::time::sleep(Duration::from_millis(1)).await;
        transaction(&mut self.contracts.lock());
        self.world.pause_then("after settling").await;
        if self.world.one_in(6) {
            Settlement::Unknown { reason: String::new() }
        } else {
            Settlement::landed("tx")
        }
    }
}

#[async_trait]
impl Escrow for Chain {
    fn asset(&self) -> &Asset {
        &self.asset
    }

    fn minimum_deposit(&self) -> Amount {
        Amount::new(PRICE)
    }

    async fn read(&self, channels: &[Digest]) -> Result<Reading, ChainDown> {
        let (world, now) = (&self.world, self.world.now());
        let number = now.millis() - 1 - if world.one_in(8) { world.below(3000) } else { 0 };
        let mut states: Vec<_> = channels.iter().map(|id| self.contracts.lock().state(*id, number)).collect();
        if world.sabotage == Some(Sabotage::HideWithdrawals) {
            states.iter_mut().for_each(|state| state.withdrawing = Amount::ZERO);
        }
        world.pause_then("asking again").await;
        let block = BlockId { number, hash: Digest([0; 32]) };
        Ok(Reading { block, time: now.seconds(), finalized: number - FINAL_AFTER, states })
    }

    async fn block_hash(&self, _: u64) -> Result<Option<Digest>, ChainDown> {
        if self.world.one_in(8) { Err(ChainDown(String::new())) } else { Ok(Some(Digest([0; 32]))) }
    }

    async fn fees(&self) -> Result<EscrowFees, ChainDown> {
        Ok(EscrowFees::default())
    }

    async fn deposit(&self, terms: &ChannelTerms, deposit: &Deposit) -> Settlement {
        let add = |state: &mut EscrowState| state.balance = state.balance.plus(deposit.amount);
        self.send(|contracts| contracts.change(terms.id, self.world.now(), add)).await
    }

    async fn claim(&self, claims: &[Claim]) -> Settlement {
        self.send(|contracts| contracts.claim(&self.world, claims)).await
    }

    async fn refund(&self, terms: &ChannelTerms, claim: Option<Claim>, refund: Refund) -> Settlement {
        let refunding = |contracts: &mut Contracts| {
            if contracts.state(terms.id, u64::MAX).refund_nonce == refund.nonce {
                contracts.claim(&self.world, claim.as_slice());
                contracts.change(terms.id, self.world.now(), |state| {
                    give_back(state, refund.amount);
                    state.refund_nonce += 1;
                });
                self.world.saw("refunded");
            }
        };
        self.send(refunding).await
    }

    async fn sweep(&self, _: &[ChannelTerms]) -> Result<(), ChainDown> {
        Ok(())
    }

    fn report_risk(&self, _: Option<String>) {}
}

#[async_trait]
impl Settler for Chain {
    async fn settle(&self, _: &Payment) -> Settlement {
        unreachable!("no payment here is settled before its work")
    }

    async fn resolve(&self, payment: &Payment) -> Settlement {
        self.settle(payment).await
    }

    async fn finality(&self, payments: &[&BoundPayment]) -> Vec<Finality> {
        vec![Finality::Final; payments.len()]
    }

    async fn settle_again(&self, payment: &Payment) -> Settlement {
        self.settle(payment).await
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

    fn escrows(&self) -> Vec<Arc<dyn Escrow>> {
        vec![Arc::new(self.clone())]
    }

    fn can_defer(&self) -> bool {
        true
    }

    fn deferral(&self, _: &Payment) -> Option<Deferral> {
        let exposure = Amount::new(EXPOSURE);
        Some(Deferral { start_by: Timestamp::MAX, cover: exposure, exposure, collector: Collector::This })
    }

    /// The payments whose numbers are odd have no funds behind them.
    async fn collect(&self, payment: &Payment, amount: Amount) -> Settlement {
        if payment.evidence[0] % 2 == 1 {
            return Settlement::Refused { reason: "insufficient funds".into() };
        }
        let collecting = |contracts: &mut Contracts| {
            let collected = contracts.collected.entry(payment.id).or_default();
            if *collected == 0 || self.world.sabotage == Some(Sabotage::CollectTwice) {
                *collected += amount.units();
            }
        };
        self.send(collecting).await
    }
}
