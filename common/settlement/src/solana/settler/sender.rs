//! Settles payments. A transaction is journaled, and then sent again and again until it lands or its blockhash is too
//! old for it ever to.

use std::time::Duration;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use tollmesh_core::digest::Digest;
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Refusal, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::solana::Transfer;
use tollmesh_payments::solana::rpc::Status;

use super::{POLL_INTERVAL, SolanaChain, lamports_for, public, transfer_of};
use crate::order::PaymentOrder;
use crate::scheme::{Attempt, ChainObserver, SchemeHandler, Support, refused, unattributed, unknown};
use crate::solana::observer::blockhash_expired;
use crate::store::{KEEP_OPEN, Table, keep_outcome_until};

const RESEND_INTERVAL: Duration = Duration::from_secs(2);
/// A quarter of an hour or more. A node that has blocks this recent has them outside its long-term storage.
const HISTORY_SLOTS: u64 = 5000;

/// A transaction that may have been sent.
#[derive(Serialize, Deserialize)]
pub(super) struct Open {
    pub transaction: Vec<u8>,
    /// A slot in which its blockhash was valid.
    pub slot: u64,
}

fn outcome_of(status: &Status, transfer: &Transfer) -> Settlement {
    match &status.err {
        _ if !status.is_confirmed() => unknown("the transaction is not confirmed yet"),
        None => Settlement::landed(transfer.signature()),
        Some(error) => refused(format!("the transfer failed on chain: {error}")),
    }
}

impl SolanaChain {
    async fn record(&self, id: Digest, signed: &Transfer, slot: u64) -> Result<Open, Unavailable> {
        let open = Open { transaction: signed.to_bytes(), slot };
        self.store.write_ahead(vec![Table::OpenSolana.put(id, &open, Timestamp::now() + KEEP_OPEN)]).await?;
        Ok(open)
    }

    /// Ends with `Landed` or `Refused`, or with `None` once the transaction has expired.
    pub(super) async fn land(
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
        let mut edits = Vec::new();
        let (cost, mut wasted) = (self.context.pricing.fee_amount(lamports_for(&transfer)), Amount::ZERO);
        match &mut outcome {
            Some(Settlement::Landed { transaction, fee, .. }) => {
                *fee = cost;
                edits.extend([
                    Table::OpenSolana.delete(id),
                    Table::Landed.put(id, transaction, keep_until),
                    Table::Fees.put(id, fee, keep_until),
                ]);
            }
            Some(_) => wasted = cost,
            None => {}
        }
        if edits.is_empty() {
            // Another coordinator may have put its next transaction in this one's place.
            let (current, stored) = self.store.read_for_update::<Open>(Table::OpenSolana, id).await?;
            let is_this = current.is_some_and(|current| current.transaction == open.transaction);
            edits.extend(is_this.then(|| Table::OpenSolana.delete(id).only_if(stored)));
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
        if status.is_none() && !self.history_lacks(transfer, slot, finalized).await? {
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
        // A node that was started from a snapshot knows nothing of the blocks before it, however recent they are.
        if self.node.first_slot().await? > slot {
            return Ok(false);
        }
        if finalized - slot <= HISTORY_SLOTS {
            return Ok(true);
        }
        // A node gives no status, and no error, when its long-term storage fails. So the search by address, which does
        // report such a failure, must agree.
        let destination = transfer.effects().map(|effects| effects.destination);
        let mentions =
            self.node.mentions(&destination.unwrap_or(transfer.fee_payer()), None, finalized).await?;
        Ok(mentions.iter().all(|mention| mention.signature != transfer.signature()))
    }

    /// An error means that something may have been sent.
    pub(super) async fn collect(
        &self,
        order: &PaymentOrder,
        attempt: Attempt,
    ) -> Result<Settlement, Unavailable> {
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
            let slot = self.preflight(transfer, source, amount).await?;
            Ok::<_, VerifyError>((hold, self.record(id, &transfer.clone().signed(key), slot).await?))
        };
        match prepare.await {
            Ok((_hold, open)) => land(open).await,
            Err(VerifyError::Refused(reason)) => {
                Ok(sent_by_another().await?.unwrap_or_else(|| refused(reason)))
            }
            Err(error) => Ok(attempt.unsent(error)),
        }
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
        self.preflight(transfer, source, amount).await.map(drop)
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
