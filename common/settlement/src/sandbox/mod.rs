//! A ledger of play money that checks signatures, time windows, balances and replays for real.

mod escrow;
mod permits;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::Mutex;
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::payment::{PaymentId, Refusal, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::evm;
use tollmesh_payments::network::{Family, Network};
use tollmesh_payments::payload::SignedTransfer;
use tollmesh_payments::wire::Extra;

pub(crate) use self::escrow::SandboxEscrow;
use crate::challenge::offer;
use crate::config::constant_address;
use crate::order::PaymentOrder;
use crate::scheme::{Attempt, Offer, PayoutSender, SchemeHandler, Support, refused, unknown};
use crate::store::{KEEP_OPEN, KEEP_PAYOUT, SettlementStore, Table, keep_outcome_until};

const OPENING_BALANCE: Usd = Usd::dollars(10_000);

pub(crate) struct Sandbox {
    network: Arc<Network>,
    store: SettlementStore,
    offer: Arc<Offer>,
    submitter: String,
    /// Only EVM signatures cover their token and chain.
    domain: Option<evm::Domain>,
    /// Held from reading balances to submitting their new values.
    moving: Mutex<()>,
}

impl Sandbox {
    pub fn new(network: Arc<Network>, store: SettlementStore) -> Self {
        let submitter = constant_address(network.family, "settler");
        let mut extra = Extra::new();
        if let Some(key) = network.family.submitter_key() {
            extra.insert(key.to_owned(), submitter.clone().into());
            // Tells a client that there is no chain to ask for a blockhash or an approval.
            extra.insert("sandbox".to_owned(), true.into());
        }
        Self {
            offer: offer(&network, extra),
            domain: network.evm_domain(),
            network,
            store,
            submitter,
            moving: Mutex::new(()),
        }
    }

    fn account(&self, address: &str) -> Digest {
        let asset = &self.network.asset;
        Hasher::new("sandbox account").part(&asset.network).part(&asset.token).part(address).finish()
    }

    /// With the stored row that an edit of it must expect.
    async fn balance(&self, account: Digest) -> Result<(Amount, Option<Bytes>), Unavailable> {
        let (balance, row) = self.store.read_for_update(Table::SandboxBalances, account).await?;
        Ok((balance.unwrap_or_else(|| self.network.rate.amount(OPENING_BALANCE).unwrap_or_default()), row))
    }

    async fn balance_after(
        &self,
        account: Digest,
        amount: Amount,
    ) -> Result<(Amount, Option<Bytes>), VerifyError> {
        let (balance, row) = self.balance(account).await?;
        balance
            .minus(amount)
            .map(|left| (left, row))
            .ok_or_else(|| VerifyError::Refused(Refusal::insufficient_funds(balance, amount)))
    }

    fn transaction(&self, id: Digest) -> String {
        let mut hasher = Hasher::new("sandbox transaction");
        let Digest(hash) = hasher.part(id.0).finish();
        match self.network.family {
            Family::Evm => format!("0x{}", hex::encode(hash)),
            Family::Solana => bs58::encode([hash, id.0].concat()).into_string(),
            Family::Icp => {
                hash[..6].iter().fold(0u64, |index, &byte| index << 8 | u64::from(byte)).to_string()
            }
        }
    }

    async fn transfer(
        &self,
        (id, payment): (Digest, Option<PaymentId>),
        (from, to): (&str, &str),
        amount: Amount,
        keep_until: Timestamp,
        attempt: Attempt,
    ) -> Settlement {
        let transaction = self.transaction(id);
        let (from, to) = (self.account(from), self.account(to));
        let submit = async || {
            // Another coordinator may have moved it since this attempt began.
            if self.store.landed(id).await?.is_some() {
                return Ok(self.store.write(Vec::new()));
            }
            let ((left, from_row), (before, to_row)) =
                (self.balance_after(from, amount).await?, self.balance(to).await?);
            let received = if from == to { left } else { before }.plus(amount);
            // An account that is left alone for this long starts afresh.
            let idle_until = Timestamp::now() + KEEP_OPEN;
            let mut edits = vec![
                Table::SandboxBalances.put(from, &left, idle_until).only_if(from_row),
                Table::SandboxBalances.put(to, &received, idle_until).only_if(to_row),
                Table::Landed.put(id, &transaction, keep_until).only_if(None),
            ];
            edits.extend(payment.map(|payment| Table::Nonces.put(payment.0, &id, keep_until)));
            Ok::<_, VerifyError>(self.store.write(edits))
        };
        let mut has_lost_a_race = false;
        loop {
            let moving = self.moving.lock().await;
            let commit = match submit().await {
                Ok(commit) => commit,
                Err(error) => return attempt.unsent(error),
            };
            // A database shows a change only once it has committed, so after a conflict transfers go one at a time.
            let _moving = Some(moving).filter(|_| has_lost_a_race);
            match commit.was_applied().await {
                Ok(true) => return Settlement::landed(&transaction),
                Ok(false) => has_lost_a_race = true,
                Err(error) => return unknown(error),
            }
        }
    }
}

#[async_trait]
impl SchemeHandler for Sandbox {
    fn support(&self) -> Support {
        Support::Offered(self.offer.clone())
    }

    async fn verify(&self, order: &PaymentOrder) -> Result<(), VerifyError> {
        self.prove(order).await?;
        self.balance_after(self.account(&order.payer), order.amount).await.map(drop)
    }

    async fn prove(&self, order: &PaymentOrder) -> Result<(), VerifyError> {
        match &order.signed {
            SignedTransfer::Evm(authorization) => {
                if !self.domain.as_ref().is_some_and(|domain| authorization.is_signed_by_payer(domain)) {
                    return Err(VerifyError::Refused(evm::bad_signature()));
                }
            }
            SignedTransfer::Solana(transfer) => {
                transfer.check_fee_payer(&self.submitter).map_err(VerifyError::refused)?;
                transfer.check_source_is_the_payers().map_err(VerifyError::refused)?;
            }
            SignedTransfer::Icp(_) => {}
        }
        order.signed.check_time(Timestamp::now()).map_err(VerifyError::refused)?;
        self.store.check_unused(order.id, order.transfer_id(&self.network.asset)).await
    }

    async fn settle(&self, order: &PaymentOrder, attempt: Attempt) -> Settlement {
        let id = order.transfer_id(&self.network.asset);
        let _lock = match self.store.begin_payment(order.id, id, attempt).await {
            Ok(lock) => lock,
            Err(outcome) => return outcome,
        };
        if let Err(reason) = order.signed.check_time(Timestamp::now()) {
            return refused(reason);
        }
        let parties = (&*order.payer, &*order.pay_to);
        self.transfer((id, Some(order.id)), parties, order.amount, keep_outcome_until(order), attempt).await
    }
}

#[async_trait]
impl PayoutSender for Sandbox {
    async fn funds(&self) -> Result<Amount, Unavailable> {
        Ok(self.balance(self.account(&self.network.pay_to)).await?.0)
    }

    async fn fee(&self) -> Result<Amount, Unavailable> {
        Ok(Amount::ZERO)
    }

    async fn pay_out(&self, id: Digest, to: &str, amount: Amount) -> Settlement {
        let _lock = match self.store.begin(id, Attempt::Later).await {
            Ok(lock) => lock,
            Err(outcome) => return outcome,
        };
        let parties = (&*self.network.pay_to, to);
        self.transfer((id, None), parties, amount, Timestamp::now() + KEEP_PAYOUT, Attempt::Later).await
    }
}
