//! Decides who is paid in a batch, and how much.

use std::sync::Arc;

use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::payment::Account;
use tollmesh_engine::Engine;
use tollmesh_program::problems::{Code, Severity};
use tollmesh_settlement::{NetworkInfo, PaymentService};
use tollmesh_store::JournalError;
use tollmesh_store::journal::{Creditor, PayoutAmounts};

use crate::config::PayoutsConfig;
use crate::nodes::NodePool;

const CREDIT_MINIMUM: Usd = Usd::micros(100_000);
/// A payout waits until it is this many times its fee.
const FEES_IN_A_PAYOUT: u128 = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    /// What has reached its minimum.
    Due,
    All,
}

/// What the operator owes one creditor in one asset.
pub(crate) struct Debt {
    pub creditor: Creditor,
    /// Its address is empty for a node that has given none.
    pub to: Account,
    pub amount: Amount,
    /// The part that no final payment backs yet.
    pub unfinal: Amount,
    has_left: bool,
}

impl Debt {
    pub fn payable(&self) -> Amount {
        self.amount.saturating_minus(self.unfinal)
    }
}

pub(crate) struct BatchPlanner {
    pub engine: Arc<Engine>,
    pub payments: Arc<PaymentService>,
    pub nodes: Arc<dyn NodePool>,
    pub config: PayoutsConfig,
}

/// Reports on a payout key that holds `funds`, and is to pay `owed`.
pub(crate) fn note_payout_key(
    payments: &PaymentService,
    config: &PayoutsConfig,
    network: &NetworkInfo,
    funds: Amount,
    owed: Amount,
) {
    let wanted = network.rate.amount(config.reserve.plus(config.minimum)).unwrap_or_default().plus(owed);
    let message = (funds < wanted)
        .then(|| "the payout key is too low for what is owed and payouts.reserve; send it more".to_owned());
    payments.problems.set(
        Code::PayoutKeyLow,
        &format!("payments.{}", network.name),
        Severity::Warning,
        message,
    );
}

impl BatchPlanner {
    /// All that is owed and not yet on its way. Nodes come first.
    pub async fn debts(&self) -> Result<Vec<Debt>, JournalError> {
        let (journal, mut debts) = (&self.engine.journal, Vec::new());
        // The last step of a run that was just answered may still be on its way to the store.
        journal.flush().await?;
        let (earnings, unfinal) =
            (journal.payouts.earnings(None).await?, journal.finality.unfinal_earnings().await?);
        for (node, earnings) in
            earnings.into_iter().flat_map(|(node, all)| all.into_iter().map(move |one| (node, one)))
        {
            let reward = self.nodes.reward_address(node, &earnings.asset);
            let (address, has_left) =
                reward.map_or((String::new(), false), |reward| (reward.address, reward.has_left));
            let unfinal = unfinal.get(&(node, earnings.asset.clone())).copied().unwrap_or_default();
            let to = Account { address, asset: earnings.asset };
            debts.push(Debt { creditor: Creditor::Node(node), to, amount: earnings.owed, unfinal, has_left });
        }
        for (to, amount) in journal.balances.credits().await? {
            let unfinal = journal.finality.unfinal_credit(&to).await?;
            debts.push(Debt { creditor: Creditor::Payer, to, amount, unfinal, has_left: false });
        }
        debts.retain(|debt| debt.amount != Amount::ZERO);
        Ok(debts)
    }

    /// Why nothing of a debt can be sent, whatever its size.
    pub fn obstacle(&self, debt: &Debt) -> Option<&'static str> {
        if !self.payments.can_pay_out(&debt.to.asset) {
            Some("no payout_key_file")
        } else if debt.to.address.is_empty() {
            Some("no address yet")
        } else if self.payments.is_blocked(&debt.to.address) {
            Some("in blocked_payers")
        } else {
            (debt.payable() == Amount::ZERO).then_some(NOT_FINAL)
        }
    }

    /// Sets aside what is to be paid. Returns what was left out, and why, apart from what is merely too small.
    pub async fn begin(&self, scope: Scope) -> Result<Vec<(Debt, &'static str)>, JournalError> {
        tollmesh_engine::check_finality(&self.engine).await?;
        // What has just become final in a closed balance is owed too.
        self.engine.journal.balances.drain_closed().await?;
        let (journal, mut debts, mut left_out) = (&self.engine.journal, self.debts().await?, Vec::new());
        for network in self.payments.networks() {
            let debts: Vec<Debt> = debts.extract_if(.., |debt| debt.to.asset == network.asset).collect();
            if debts.is_empty() {
                continue;
            }
            // A node is paid even while the chain is down. A refund waits, as its fee and the key's funds are not known.
            let fee = self.payments.payout_fee(&network.asset).await.ok();
            let mut spare = self.spare_funds(&network, &debts).await?.filter(|_| fee.is_some());
            let fee = fee.unwrap_or_default();
            for debt in debts {
                let (amount, is_refund) = (debt.payable(), debt.creditor == Creditor::Payer);
                if scope == Scope::Due && debt.amount < self.least(&network, &debt, fee) {
                    continue;
                }
                let kept = if is_refund { fee } else { Amount::ZERO };
                let obstacle = self.obstacle(&debt).or(match spare {
                    _ if scope == Scope::Due && amount < self.least(&network, &debt, fee) => Some(NOT_FINAL),
                    _ if !is_refund => None,
                    _ if amount <= fee => Some("less than its fee"),
                    None => Some("the chain cannot be asked"),
                    Some(spare) if amount.saturating_minus(fee) > spare => {
                        Some("the payout key has too little beyond its reserve")
                    }
                    Some(_) => None,
                });
                if let Some(obstacle) = obstacle {
                    left_out.push((debt, obstacle));
                    continue;
                }
                let amounts = PayoutAmounts { amount, fee: kept, reserved: debt.unfinal };
                let begun = journal.payouts.begin(debt.creditor, debt.to.clone(), amounts).await?;
                if let Some((_, payout)) = begun.filter(|_| is_refund) {
                    spare = spare.map(|spare| spare.saturating_minus(payout.amount));
                }
                if debt.unfinal != Amount::ZERO {
                    left_out.push((Debt { amount: debt.unfinal, ..debt }, NOT_FINAL));
                }
            }
        }
        left_out.extend(debts.into_iter().map(|debt| (debt, "its network is not configured")));
        Ok(left_out)
    }

    fn least(&self, network: &NetworkInfo, debt: &Debt, fee: Amount) -> Amount {
        let minimum = match debt.creditor {
            Creditor::Node(_) if debt.has_left => return fee.plus(fee),
            Creditor::Node(_) => self.config.minimum,
            Creditor::Payer => CREDIT_MINIMUM,
        };
        network
            .rate
            .amount(minimum)
            .unwrap_or_default()
            .max(Amount::new(fee.units().saturating_mul(FEES_IN_A_PAYOUT)))
    }

    /// What the payout key holds beyond the reserve, what nodes are owed, and the payouts on their way. `None` if
    /// the chain cannot be asked.
    async fn spare_funds(
        &self,
        network: &NetworkInfo,
        debts: &[Debt],
    ) -> Result<Option<Amount>, JournalError> {
        // The open payouts come first, so that one which lands meanwhile is counted twice and not missed.
        let open = self.engine.journal.payouts.open().await?.into_values();
        let sending: Amount =
            open.filter(|payout| payout.to.asset == network.asset).map(|payout| payout.amount).sum();
        let Ok(funds) = self.payments.payout_funds(&network.asset).await else { return Ok(None) };
        let on_network = || debts.iter().filter(|debt| debt.to.asset == network.asset);
        let to_nodes: Amount =
            on_network().filter(|debt| debt.creditor != Creditor::Payer).map(|debt| debt.amount).sum();
        note_payout_key(
            &self.payments,
            &self.config,
            network,
            funds,
            sending.plus(on_network().map(Debt::payable).sum()),
        );
        let reserve = network.rate.amount(self.config.reserve).unwrap_or_default();
        Ok(Some(funds.saturating_minus(sending.plus(to_nodes).plus(reserve))))
    }

    /// Brings the problem of a low payout key up to date, on each network that has one.
    pub async fn check_keys(&self) -> Result<(), JournalError> {
        let mut networks = self.payments.networks();
        networks.retain(|network| self.payments.can_pay_out(&network.asset) && !self.payments.is_sandbox());
        let debts = if networks.is_empty() { Vec::new() } else { self.debts().await? };
        for network in networks {
            self.spare_funds(&network, &debts).await?;
        }
        Ok(())
    }
}

const NOT_FINAL: &str = "its payments are not final yet";
