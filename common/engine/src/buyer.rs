//! The caller of a paid route: what it brought to pay with, and what has been learnt about that.
//!
//! A credential is examined as late as possible, since a call that finds a free reply needs none.

use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use tollmesh_core::channel::Channel;
use tollmesh_core::digest::Digest;
use tollmesh_core::money::{Amount, Usd};
use tollmesh_core::payment::{Account, Payment, PaymentId};
use tollmesh_core::run::Payer;
use tollmesh_core::shares::CallerId;
use tollmesh_store::Journal;
use tollmesh_store::journal::{BalanceKey, BeginError};

use crate::channels::{self, Voucher};
use crate::error::EngineError;
use crate::state::Engine;

/// A signed payment that a caller brought. Nothing that it says is believed until it has been checked.
#[async_trait]
pub trait PaymentProof: Send + Sync {
    fn id(&self) -> PaymentId;

    /// Whose it says it is. `None` for a network that we do not accept.
    fn claimed_payer(&self) -> Option<Account>;

    /// The address that it came from.
    fn address(&self) -> CallerId {
        CallerId::MANY
    }

    /// Checks that it could be settled now.
    async fn verify(&self) -> Result<Payment, EngineError>;

    /// Checks only that its payer signed it, and that it is neither expired nor used on its chain.
    async fn prove(&self) -> Result<Payment, EngineError>;
}

pub enum Credential<'a> {
    None,
    /// It cannot be read, which matters only if the call has to pay.
    Invalid(EngineError),
    Payment(Box<dyn PaymentProof + 'a>),
    /// The digest of a balance's key.
    Balance(Digest),
    Voucher(Arc<Voucher>),
}

/// A credential that may pay for a run.
#[derive(Clone)]
pub enum VerifiedCredential {
    /// With the address that it came from.
    Payment(Box<Payment>, CallerId),
    /// A payment that proves its wallet, and cannot be settled for this reason. It can still spend that wallet's credit.
    Proof(Box<(Payment, EngineError)>),
    Balance(Arc<BalanceKey>),
    Voucher(Arc<Voucher>, Arc<Channel>),
}

impl VerifiedCredential {
    /// Whose share of each limit the work that it pays for is counted against.
    pub fn caller(&self) -> CallerId {
        match self {
            Self::Payment(payment, _) => CallerId::of_wallet(&payment.payer.address),
            Self::Proof(proof) => CallerId::of_wallet(&proof.0.payer.address),
            Self::Balance(key) => CallerId::of_balance(key.balance),
            Self::Voucher(voucher, _) => CallerId::of(voucher.terms.id),
        }
    }
}

/// A call's `x-tollmesh-max-usd`, and what the call has been charged. Its clones share the charge.
#[derive(Clone)]
pub struct SpendingLimit {
    pub max: Usd,
    charged: Arc<Mutex<Usd>>,
}

impl SpendingLimit {
    pub fn new(max: Usd) -> Self {
        Self { max, charged: Arc::default() }
    }

    pub fn charged(&self) -> Usd {
        *self.charged.lock()
    }

    pub(super) fn set_charged(&self, usd: Usd) {
        *self.charged.lock() = usd;
    }

    /// Refuses a debit that is above the limit. The caller gets the ordinary challenge.
    pub fn check(&self, debit: Usd) -> Result<Usd, EngineError> {
        if debit <= self.max {
            return Ok(debit);
        }
        Err(EngineError::Unpaid(Some(format!("the price of ${debit} is above x-tollmesh-max-usd").into())))
    }
}

pub struct Buyer<'a> {
    credential: Credential<'a>,
    pub(super) limit: Option<SpendingLimit>,
    /// Each of these is checked at most once.
    verified: Option<Result<VerifiedCredential, EngineError>>,
    proved: Option<Result<(), EngineError>>,
    balance: Option<Arc<BalanceKey>>,
}

impl<'a> Buyer<'a> {
    pub fn new(credential: Credential<'a>, limit: Option<SpendingLimit>) -> Self {
        Self { credential, limit, verified: None, proved: None, balance: None }
    }

    pub fn credential(&self) -> &Credential<'a> {
        &self.credential
    }

    pub fn payment_id(&self) -> Option<PaymentId> {
        match &self.credential {
            Credential::Payment(payment) => Some(payment.id()),
            _ => None,
        }
    }

    /// Who the caller says it is. It is given nothing of that payer's until [`Self::prove`] has passed.
    pub(super) async fn claimed_payer(&mut self, journal: &Journal) -> Result<Option<Payer>, EngineError> {
        Ok(match self.credential {
            Credential::None | Credential::Invalid(_) => None,
            Credential::Payment(ref payment) => payment.claimed_payer().map(Payer::Wallet),
            Credential::Voucher(ref voucher) => Some(Payer::Channel(voucher.terms.id)),
            Credential::Balance(key) => self.find_balance(key, journal).await?.map(|key| key.payer()),
        })
    }

    async fn find_balance(
        &mut self,
        digest: Digest,
        journal: &Journal,
    ) -> Result<Option<&Arc<BalanceKey>>, EngineError> {
        if self.balance.is_none() {
            self.balance = journal.balances.key(digest).await?;
        }
        Ok(self.balance.as_ref())
    }

    /// Whether the caller is the payer that it claims to be. `None` until [`Self::prove`] has been called.
    /// Holding a balance's key is proof enough.
    pub(super) fn proof(&self) -> Option<Result<(), EngineError>> {
        if self.balance.is_some() { Some(Ok(())) } else { self.proved.clone() }
    }

    /// A used payment is public, so it proves nothing. An unused one proves its wallet even if that is empty,
    /// because another replica may have just spent the last of its funds on this same request.
    pub(super) async fn prove(&mut self, journal: &Journal) {
        if let Credential::Voucher(voucher) = &self.credential {
            self.proved = Some(channels::prove(journal, voucher).await);
        }
        let Credential::Payment(payment) = &self.credential else { return };
        let proving = async {
            refuse_used(payment.id(), journal).await?;
            let payer = payment.prove().await?.payer;
            (payment.claimed_payer() == Some(payer)).then_some(()).ok_or(EngineError::Internal)
        };
        self.proved = Some(proving.await);
    }

    /// The wallet that the caller's payment proves it to hold. The payment is neither bound nor settled.
    pub async fn proved_wallet(mut self, journal: &Journal) -> Result<Account, EngineError> {
        self.prove(journal).await;
        match self.credential {
            Credential::Payment(payment) => self
                .proved
                .ok_or(EngineError::Internal)?
                .and_then(|()| payment.claimed_payer().ok_or(EngineError::Internal)),
            Credential::Invalid(error) => Err(error),
            Credential::None | Credential::Balance(_) | Credential::Voucher(_) => {
                Err(EngineError::Unpaid(None))
            }
        }
    }

    /// The credential with which to pay for a new run, or why it cannot. Nothing is bound or charged.
    ///
    /// `None` if a payment has only just been verified, well or badly. That takes time, in which a replica may
    /// have begun the run, even with this same payment, so the caller must look again.
    pub(super) async fn verify(
        &mut self,
        engine: &Arc<Engine>,
    ) -> Result<Option<VerifiedCredential>, EngineError> {
        let journal = &engine.journal;
        if let Some(verified) = &self.verified {
            return verified.clone().map(Some);
        }
        match self.credential {
            Credential::None => {
                Err(journal.failure().map_or(EngineError::Unpaid(None), EngineError::Journal))
            }
            Credential::Invalid(ref failure) => Err(failure.clone()),
            Credential::Balance(key) => {
                let key = self.find_balance(key, journal).await?.ok_or(EngineError::UnknownKey)?;
                Ok(Some(VerifiedCredential::Balance(key.clone())))
            }
            Credential::Voucher(ref voucher) => {
                let admitted = Box::pin(channels::admit(engine, voucher)).await;
                let verified =
                    admitted.map(|channel| VerifiedCredential::Voucher(voucher.clone(), Arc::new(channel)));
                // Only a deposit takes time.
                let is_quick = verified.is_ok() && voucher.deposit.is_none();
                Ok(self.verified.insert(verified).clone().ok().filter(|_| is_quick))
            }
            Credential::Payment(ref payment) => {
                let verifying = async {
                    refuse_used(payment.id(), journal).await?;
                    let claimed = payment.claimed_payer();
                    let (verified, refusal) = match (payment.verify().await, &claimed) {
                        (Err(refusal), Some(wallet))
                            if journal.balances.credit(wallet).await? != Amount::ZERO =>
                        {
                            (payment.prove().await.map_err(|_| refusal.clone())?, Some(refusal))
                        }
                        (verified, _) => (verified?, None),
                    };
                    // The run's key was derived from the claim.
                    if claimed.as_ref() != Some(&verified.payer) {
                        return Err(EngineError::Internal);
                    }
                    Ok(match refusal {
                        None => VerifiedCredential::Payment(Box::new(verified), payment.address()),
                        Some(refusal) => VerifiedCredential::Proof(Box::new((verified, refusal))),
                    })
                };
                self.verified = Some(Box::pin(verifying).await);
                Ok(None)
            }
        }
    }

    /// Another call has bound this payment since it was verified.
    pub(super) fn note_payment_used(&mut self) {
        self.verified = Some(Err(BeginError::PaymentUsed.into()));
    }
}

async fn refuse_used(payment: PaymentId, journal: &Journal) -> Result<(), EngineError> {
    if journal.runs.of_payment(payment).await?.is_some() {
        Err(BeginError::PaymentUsed.into())
    } else {
        Ok(())
    }
}
