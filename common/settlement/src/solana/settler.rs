//! Verifies, settles and pays out on Solana. A transaction is journaled, and then sent again and
//! again until it lands or its blockhash is too old for it ever to.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use ed25519_dalek::SigningKey;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use solana_sdk::pubkey::Pubkey;
use tokio::sync::OnceCell;
use tokio::time::{Instant, sleep};
use tollmesh_core::digest::Digest;
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Finality, Refusal, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::network::Network;
use tollmesh_payments::payload::SignedTransfer;
use tollmesh_payments::solana::programs::{self, Mint};
use tollmesh_payments::solana::rpc::{InSlot, RpcClient, Simulation, Status};
use tollmesh_payments::solana::{Transfer, address};
use tollmesh_payments::wallet::{Key, Wallet};

use super::checks::{self, RENT_LAMPORTS, SIGNATURES_LAMPORTS};
use super::observer::{self, blockhash_expired};
use super::statuses::Statuses;
use crate::chain::{Chain, ChainCheckError, Keys, NO_KEY, NetworkContext};
use crate::config::ChainPlan;
use crate::failures::Failures;
use crate::order::PaymentOrder;
use crate::reservations::{Reservation, Reservations};
use crate::scheme::{
    Attempt, ChainObserver, ChainTransfer, Offer, PayoutSender, SchemeHandler, Support, check_fee, refused,
    unattributed, unknown,
};
use crate::store::{KEEP_OPEN, KEEP_PAYOUT, SettlementStore, Table, keep_outcome_until, store_down};

/// A slot or two.
const POLL_INTERVAL: Duration = Duration::from_millis(400);
const RESEND_INTERVAL: Duration = Duration::from_secs(2);
/// A quarter of an hour or more. Any node's history is taken to reach this far back.
const HISTORY_SLOTS: u64 = 5000;
/// Enough for a Token-2022 transfer and a memo.
const PAYOUT_UNITS: u32 = 150_000;
const PAYOUT_MICROLAMPORTS_PER_UNIT: u64 = 10_000;
const PAYOUT_LAMPORTS: u64 =
    SIGNATURES_LAMPORTS + PAYOUT_UNITS as u64 * PAYOUT_MICROLAMPORTS_PER_UNIT / 1_000_000;
/// A node that lags by a few slots has not seen a fresh blockhash, so it is asked this many times.
const BLOCKHASH_ATTEMPTS: usize = 4;

/// A transaction that may have been sent.
#[derive(Serialize, Deserialize)]
struct Open {
    transaction: Vec<u8>,
    /// A slot in which its blockhash was valid.
    slot: u64,
}

pub(crate) struct SolanaChain {
    network: Arc<Network>,
    context: NetworkContext,
    node: RpcClient,
    store: SettlementStore,
    offer: Arc<Offer>,
    fee_payer: Option<Arc<SigningKey>>,
    payout: Option<Arc<SigningKey>>,
    max_priority_fee: u64,
    reservations: Reservations,
    failures: Failures,
    statuses: Statuses,
    mint: OnceCell<Mint>,
}

fn public(key: &SigningKey) -> Pubkey {
    Pubkey::new_from_array(key.verifying_key().to_bytes())
}

fn transfer_of(order: &PaymentOrder) -> Result<&Transfer, Unavailable> {
    match &order.signed {
        SignedTransfer::Solana(transfer) => Ok(transfer),
        _ => Err(Unavailable("the payment is not a Solana one".to_owned())),
    }
}

fn lamports_for(transfer: &Transfer) -> u128 {
    transfer
        .effects()
        .map_or(PAYOUT_LAMPORTS, |effects| SIGNATURES_LAMPORTS + effects.priority_fee_lamports)
        .into()
}

fn outcome_of(status: &Status, transfer: &Transfer) -> Settlement {
    match &status.err {
        _ if !status.is_confirmed() => unknown("the transaction is not confirmed yet"),
        None => Settlement::landed(transfer.signature()),
        Some(error) => refused(format!("the transfer failed on chain: {error}")),
    }
}

impl SolanaChain {
    pub fn new(context: NetworkContext, plan: &ChainPlan, keys: &Keys) -> Result<Self, String> {
        let (network, store) = (context.network.clone(), context.store.clone());
        let key = |wallet: &Wallet| match &wallet.key {
            Key::Solana(key) => Some(key.clone()),
            _ => None,
        };
        Ok(Self {
            node: RpcClient::new(&plan.rpc_urls)?,
            context,
            store,
            offer: keys.offer(&network),
            network,
            fee_payer: keys.submitter().and_then(key),
            payout: keys.payout.as_ref().and_then(key),
            max_priority_fee: plan.max_priority_fee_lamports,
            reservations: Reservations::default(),
            failures: Failures::default(),
            statuses: Statuses::default(),
            mint: OnceCell::new(),
        })
    }

    async fn mint(&self) -> Result<Mint, ChainCheckError> {
        let check = || checks::check(&self.node, &self.network, self.fee_payer.as_deref().map(public));
        self.mint.get_or_try_init(check).await.copied()
    }

    fn fee_payer(&self) -> Result<&SigningKey, Unavailable> {
        self.fee_payer.as_deref().ok_or_else(|| Unavailable(NO_KEY.to_owned()))
    }

    async fn balance(&self, account: &Pubkey) -> Result<u128, Unavailable> {
        Ok(self.node.tokens(account).await?.unwrap_or(0).into())
    }

    async fn hold(&self, source: Pubkey, amount: u64) -> Result<Reservation, VerifyError> {
        self.reservations.take(source.to_string(), amount.into(), || self.balance(&source)).await
    }

    async fn simulate(&self, transfer: &Transfer) -> Result<InSlot<Simulation>, Unavailable> {
        for _ in 1..BLOCKHASH_ATTEMPTS {
            let simulation = self.node.simulate(transfer).await?;
            if simulation.value.err.as_ref().is_none_or(|error| error != "BlockhashNotFound") {
                return Ok(simulation);
            }
            sleep(POLL_INTERVAL).await;
        }
        self.node.simulate(transfer).await
    }

    async fn finality_of(&self, order: &PaymentOrder, signature: &str) -> Result<Finality, Unavailable> {
        let of_status = |status: Option<Status>| {
            status
                .filter(|status| status.err.is_none() && status.is_confirmed())
                .map(|status| if status.is_final() { Finality::Final } else { Finality::Pending })
        };
        if !signature.is_empty() {
            let [status] = match self.statuses.recent(&self.node, signature).await? {
                None => self.node.status(signature).await?.value,
                recent => [recent],
            };
            if let Some(finality) = of_status(status) {
                return Ok(finality);
            }
        }
        Ok(match self.status_on_chain(order).await? {
            // One message has one name under each fee payer, so this is the transaction that had landed.
            Some(Settlement::Unattributed { transaction: Some(found), .. }) => {
                let [status] = self.node.status(&found).await?.value;
                of_status(status).unwrap_or(Finality::Pending)
            }
            Some(Settlement::Refused { reason }) => Finality::Void { reason: reason.message },
            _ => Finality::Dropped,
        })
    }

    /// Runs a transaction before we have signed it. Returns a slot in which it would succeed.
    async fn rehearse(&self, transfer: &Transfer, source: Pubkey, amount: u64) -> Result<u64, VerifyError> {
        let simulation = self.simulate(transfer).await?;
        let Some(error) = simulation.value.err else { return Ok(simulation.context.slot) };
        let lacks_rent =
            error.pointer("/InsufficientFundsForRent/account_index").is_some_and(|index| index == 0);
        Err(VerifyError::Refused(match error.as_str() {
            Some("BlockhashNotFound") => blockhash_expired(),
            Some("AlreadyProcessed") => Refusal::already_used(),
            name if lacks_rent || matches!(name, Some("AccountNotFound" | "InsufficientFundsForFee")) => {
                self.context.note_fee_key(transfer.fee_payer(), 0, 1);
                return Err(VerifyError::Unavailable(format!(
                    "the fee payer {} has no SOL",
                    transfer.fee_payer()
                )));
            }
            _ => match self.balance(&source).await? {
                balance if balance < u128::from(amount) => Refusal::insufficient_funds(balance, amount),
                _ => format!("the transaction fails when it is simulated: {error}").into(),
            },
        }))
    }

    /// Checks what only a fee payer needs to. Returns the transfer's source and amount.
    async fn inspect(&self, order: &PaymentOrder) -> Result<(Pubkey, u64), VerifyError> {
        let transfer = transfer_of(order)?;
        transfer.check_fee_payer(&public(self.fee_payer()?).to_string()).map_err(VerifyError::refused)?;
        let effects = transfer.effects().map_err(VerifyError::refused)?;
        let (fee, limit) = (effects.priority_fee_lamports, self.max_priority_fee);
        if fee > limit {
            return Err(VerifyError::refused(format!(
                "the priority fee is {fee} lamports, and the limit is {limit}"
            )));
        }
        check_fee(self.context.pricing.fee_usd(lamports_for(transfer)), order.fee_budget)?;
        if effects.mint.program != self.mint().await?.program {
            return Err(VerifyError::refused("the transfer calls the wrong token program for this mint"));
        }
        Ok((effects.source, effects.amount))
    }

    async fn record(
        &self,
        id: Digest,
        signed: &Transfer,
        slot: u64,
        keep: Duration,
    ) -> Result<Open, Unavailable> {
        let open = Open { transaction: signed.to_bytes(), slot };
        self.store.write_ahead(vec![Table::OpenSolana.put(id, &open, Timestamp::now() + keep)]).await?;
        Ok(open)
    }

    /// Ends with `Landed` or `Refused`, or with `None` once the transaction has expired.
    async fn land(
        &self,
        id: Digest,
        open: &Open,
        keep_until: Timestamp,
    ) -> Result<Option<Settlement>, Unavailable> {
        self.mint().await?;
        let damaged = || Unavailable("the transaction's record is damaged".to_owned());
        let transfer = Transfer::from_bytes(&open.transaction).ok_or_else(damaged)?;
        let signature = transfer.signature();
        let mut sent_at: Option<Instant> = None;
        let mut outcome = loop {
            let mut may_have_expired = false;
            if sent_at.is_none_or(|at| at.elapsed() >= RESEND_INTERVAL) {
                // An error proves nothing, as an earlier copy may have got through.
                may_have_expired = self.node.send(&transfer).await.is_err() | sent_at.is_some();
                sent_at = Some(Instant::now());
            }
            // A poll that fails, as on a 429, says no more than one that finds nothing.
            let mut status = self.statuses.recent(&self.node, &signature).await.unwrap_or_default();
            if status.is_none() && may_have_expired {
                match self.status_once_expired(&transfer, open.slot).await? {
                    Some(None) => break None,
                    found => status = found.flatten(),
                }
            }
            match status {
                Some(status) if status.is_confirmed() => break Some(outcome_of(&status, &transfer)),
                _ => sleep(POLL_INTERVAL).await,
            }
        };
        let mut edits = vec![Table::OpenSolana.delete(id)];
        let (cost, mut wasted) = (self.context.pricing.fee_amount(lamports_for(&transfer)), Amount::ZERO);
        match &mut outcome {
            Some(Settlement::Landed { transaction, fee, .. }) => {
                *fee = cost;
                edits.extend([
                    Table::Landed.put(id, transaction, keep_until),
                    Table::Fees.put(id, fee, keep_until),
                ]);
            }
            Some(_) => wasted = cost,
            None => {}
        }
        // Not waited for: if this write is lost, the next life learns the same from the chain.
        drop(self.store.write_with_fee(edits, &self.network, &signature, wasted));
        Ok(outcome)
    }

    /// `None` while the transaction can still land; after that, its last status.
    async fn status_once_expired(
        &self,
        transfer: &Transfer,
        slot: u64,
    ) -> Result<Option<Option<Status>>, Unavailable> {
        let validity = self.node.is_valid_when_final(&transfer.blockhash()).await?;
        let finalized = validity.context.slot;
        if validity.value || finalized < slot {
            return Ok(None);
        }
        let answer = self.node.status(&transfer.signature()).await?;
        let [status] = answer.value;
        // A node gives no status, and no error, when its long-term storage fails. So the search by address, which does
        // report such a failure, must agree before an old transaction counts as expired.
        if status.is_none()
            && finalized - slot > HISTORY_SLOTS
            && !self.history_lacks(transfer, slot, finalized).await?
        {
            return Err(Unavailable("the node's history does not reach back to this transaction".to_owned()));
        }
        Ok((answer.context.slot >= finalized).then_some(status))
    }

    /// Whether the node's history reaches back to `slot`, and does not have this transaction.
    async fn history_lacks(
        &self,
        transfer: &Transfer,
        slot: u64,
        finalized: u64,
    ) -> Result<bool, Unavailable> {
        if self.node.first_slot().await? > slot {
            return Ok(false);
        }
        let destination = transfer.effects().map(|effects| effects.destination);
        let mentions =
            self.node.mentions(&destination.unwrap_or(transfer.fee_payer()), None, finalized).await?;
        Ok(mentions.iter().all(|mention| mention.signature != transfer.signature()))
    }

    /// An error means that something may have been sent.
    async fn collect(&self, order: &PaymentOrder, attempt: Attempt) -> Result<Settlement, Unavailable> {
        // The id covers the whole message, so no other transfer shares it.
        let (id, transfer) = (order.id.0, transfer_of(order)?);
        let land = async |open| {
            let outcome = self.land(id, &open, keep_outcome_until(order)).await?;
            match outcome {
                Some(Settlement::Refused { .. }) => {
                    self.failures.record(order.payer.clone(), Timestamp::now())
                }
                Some(Settlement::Landed { .. }) => self.failures.record_success(&order.payer),
                _ => {}
            }
            Ok(outcome.unwrap_or_else(|| refused(blockhash_expired())))
        };
        if let Some(open) = self.store.read(Table::OpenSolana, id).await? {
            return land(open).await;
        }
        let key = self.fee_payer()?;
        // We have no record of sending it, and another gateway with this key would have made the same signature.
        let sent_by_another = async || {
            let signed = transfer.clone().signed(key);
            let [status] = self.node.status(&signed.signature()).await?.value;
            Ok::<_, Unavailable>(status.map(|status| match outcome_of(&status, &signed) {
                Settlement::Landed { transaction, .. } => unattributed(transaction),
                other => other,
            }))
        };
        if attempt == Attempt::Later {
            if transfer.fee_payer() != public(key) {
                return Ok(self
                    .status_on_chain(order)
                    .await?
                    .unwrap_or_else(|| unknown("the payment names another fee payer")));
            }
            if let Some(outcome) = sent_by_another().await? {
                return Ok(outcome);
            }
        }
        let prepare = async {
            let (source, amount) = self.inspect(order).await?;
            let permits = self.failures.admit(&order.payer, transfer.is_plain(), Timestamp::now).await?;
            let hold = self.hold(source, amount).await?.with(permits);
            let slot = self.rehearse(transfer, source, amount).await?;
            Ok::<_, VerifyError>((
                hold,
                self.record(id, &transfer.clone().signed(key), slot, KEEP_OPEN).await?,
            ))
        };
        match prepare.await {
            Ok((_hold, open)) => land(open).await,
            Err(VerifyError::Refused(reason)) => {
                Ok(sent_by_another().await?.unwrap_or_else(|| refused(reason)))
            }
            Err(error) => Ok(attempt.unsent(error)),
        }
    }

    async fn sign_payout(
        &self,
        id: Digest,
        to: &str,
        amount: Amount,
    ) -> Result<(Reservation, Open), VerifyError> {
        let (fee_payer, mint) = (self.fee_payer()?, self.mint().await?);
        let owner = self.payout.as_deref().ok_or_else(|| Unavailable(NO_KEY.to_owned()))?;
        let (Some(to), Ok(amount)) = (address(to), u64::try_from(amount.units())) else {
            return Err(VerifyError::refused("the recipient or the amount is out of range"));
        };
        // Making it would cost us its rent, which the recipient can take by closing it, time after time.
        let destination = mint.account_of(&to);
        if self.node.tokens(&destination).await?.is_none() {
            return Err(VerifyError::refused(format!(
                "the recipient's token account {destination} does not exist"
            )));
        }
        let source = mint.account_of(&public(owner));
        let hold = self.hold(source, amount).await?;
        let mut instructions = programs::compute_budget(PAYOUT_UNITS, PAYOUT_MICROLAMPORTS_PER_UNIT).to_vec();
        instructions.push(mint.transfer(&public(owner), &to, amount));
        // Without it, two equal payouts under one blockhash would be one transaction.
        instructions.push(programs::memo(&id.to_string()));
        let transfer = Transfer::new(&public(fee_payer), &instructions, self.node.blockhash().await?);
        let slot = self.rehearse(&transfer, source, amount).await?;
        Ok((hold, self.record(id, &transfer.signed(owner).signed(fee_payer), slot, KEEP_PAYOUT).await?))
    }

    async fn send_payout(&self, id: Digest, to: &str, amount: Amount) -> Result<Settlement, Unavailable> {
        loop {
            let (_hold, open) = match self.store.read(Table::OpenSolana, id).await? {
                Some(open) => (None, open),
                None => match self.sign_payout(id, to, amount).await {
                    Ok((hold, open)) => (Some(hold), open),
                    Err(error) => return Ok(Attempt::Later.unsent(error)),
                },
            };
            if let Some(outcome) = self.land(id, &open, Timestamp::now() + KEEP_PAYOUT).await? {
                return Ok(outcome);
            }
        }
    }
}

#[async_trait]
impl Chain for SolanaChain {
    async fn probe(&self) -> Result<(), Unavailable> {
        self.mint().await?;
        if let Some(address) = self.fee_payer.as_deref().map(public) {
            let spendable = self.node.lamports(&address).await?.saturating_sub(RENT_LAMPORTS);
            self.context.note_fee_key(address, spendable.into(), PAYOUT_LAMPORTS.into());
        }
        Ok(())
    }

    async fn check(&self) -> Result<(), ChainCheckError> {
        self.mint().await.map(drop)
    }
}

#[async_trait]
impl SchemeHandler for SolanaChain {
    fn support(&self) -> Support {
        Support::Offered(self.offer.clone())
    }

    async fn verify(&self, order: &PaymentOrder) -> Result<(), VerifyError> {
        if self.store.landed(order.id.0).await?.is_some() {
            return Err(VerifyError::Refused(Refusal::already_used()));
        }
        self.failures.check_payer(&order.payer, Timestamp::now())?;
        let transfer = transfer_of(order)?;
        let (source, amount) = self.inspect(order).await?;
        self.rehearse(transfer, source, amount).await.map(drop)
    }

    async fn prove(&self, order: &PaymentOrder) -> Result<(), VerifyError> {
        let fee_payer = public(self.fee_payer()?).to_string();
        transfer_of(order)?.check_fee_payer(&fee_payer).map_err(VerifyError::refused)?;
        self.prove_on_chain(order).await
    }

    async fn settle(&self, order: &PaymentOrder, attempt: Attempt) -> Settlement {
        match self.store.begin(order.id.0, attempt).await {
            Ok(_lock) => self.collect(order, attempt).await.unwrap_or_else(unknown),
            Err(outcome) => outcome,
        }
    }

    async fn open_transaction(&self, order: &PaymentOrder) -> Option<String> {
        let open: Open = self.store.read(Table::OpenSolana, order.id.0).await.ok()??;
        Some(Transfer::from_bytes(&open.transaction)?.signature())
    }
}

#[async_trait]
impl ChainObserver for SolanaChain {
    async fn finality(&self, payments: &[(PaymentOrder, &str)]) -> Result<Vec<Finality>, Unavailable> {
        let each: Vec<_> =
            payments.iter().map(|(order, signature)| self.finality_of(order, signature)).collect();
        Ok(join_all(each).await.into_iter().map(|found| found.unwrap_or(Finality::Pending)).collect())
    }

    async fn reopen(&self, order: &PaymentOrder) -> Result<(), Unavailable> {
        self.store.write(vec![Table::Landed.delete(order.id.0)]).await.map_err(store_down)
    }

    /// A signature covers the whole transaction, which we had checked, so it is enough that it succeeded.
    async fn has(&self, transfer: &ChainTransfer<'_>) -> Result<bool, Unavailable> {
        let [status] = self.node.status(transfer.transaction).await?.value;
        Ok(status.is_some_and(|status| status.err.is_none()))
    }

    async fn status_on_chain(&self, order: &PaymentOrder) -> Result<Option<Settlement>, Unavailable> {
        self.mint().await?;
        observer::status_on_chain(&self.node, transfer_of(order)?, order.verified_at).await
    }

    /// A validator checks the blockhash and looks for the same message before it runs any instruction.
    /// So a simulation that reaches an instruction shows an unexpired transaction that is in no block,
    /// even if that instruction then fails for lack of funds.
    async fn prove_on_chain(&self, order: &PaymentOrder) -> Result<(), VerifyError> {
        if self.store.landed(order.id.0).await?.is_some() {
            return Err(VerifyError::Refused(Refusal::already_used()));
        }
        self.mint().await?;
        let Some(error) = self.simulate(transfer_of(order)?).await?.value.err else { return Ok(()) };
        match error.as_str() {
            Some("BlockhashNotFound") => Err(VerifyError::Refused(blockhash_expired())),
            Some("AlreadyProcessed") => Err(VerifyError::Refused(Refusal::already_used())),
            _ if error.get("InstructionError").is_some() => Ok(()),
            _ => Err(VerifyError::Unavailable(format!("the transaction could not be simulated: {error}"))),
        }
    }
}

#[async_trait]
impl PayoutSender for SolanaChain {
    async fn funds(&self) -> Result<Amount, Unavailable> {
        let owner = self.payout.as_deref().ok_or_else(|| Unavailable(NO_KEY.to_owned()))?;
        self.balance(&self.mint().await?.account_of(&public(owner))).await.map(Amount::new)
    }

    async fn fee(&self) -> Result<Amount, Unavailable> {
        Ok(self.context.pricing.fee_amount(PAYOUT_LAMPORTS.into()))
    }

    async fn pay_out(&self, id: Digest, to: &str, amount: Amount) -> Settlement {
        match self.store.begin(id, Attempt::Later).await {
            Ok(_lock) => self.send_payout(id, to, amount).await.unwrap_or_else(unknown),
            Err(outcome) => outcome,
        }
    }
}
