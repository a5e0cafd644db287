//! A signed payment as its caller presented it, which the engine has checked when it needs to.

use std::sync::OnceLock;

use async_trait::async_trait;
use tollmesh_core::payment::{Account, Payment, PaymentId, Refusal, RefusalKind};
use tollmesh_core::shares::CallerId;
use tollmesh_engine::{EngineError, PaymentProof};
use tollmesh_payments::error::VerifyError;
use tollmesh_payments::evm::upto::UptoPayload;
use tollmesh_payments::payload::PaymentPayload;
use tollmesh_payments::schemes::Enveloped;
use tollmesh_settlement::{Charge, PaymentService};

pub(super) enum Signed {
    Exact(Box<PaymentPayload>),
    Upto(Box<Enveloped<UptoPayload>>),
}

pub(super) struct OfferedPayment<'a> {
    payments: &'a PaymentService,
    /// What it must match.
    charge: &'a Charge<'a>,
    address: CallerId,
    signed: Signed,
    /// Set once it is found to be used. Anyone can copy a used payment from its chain, so it proves no wallet.
    used: OnceLock<Refusal>,
}

fn engine_error(error: VerifyError) -> EngineError {
    match error {
        VerifyError::Refused(why) => EngineError::Unpaid(Some(why)),
        VerifyError::Unavailable(why) => EngineError::PaymentsUnavailable(why),
    }
}

impl<'a> OfferedPayment<'a> {
    pub fn new(
        payments: &'a PaymentService,
        charge: &'a Charge<'a>,
        address: CallerId,
        signed: Signed,
    ) -> Self {
        Self { payments, charge, address, signed, used: OnceLock::new() }
    }

    /// Its x402 version.
    pub fn version(&self) -> u8 {
        match &self.signed {
            Signed::Exact(payload) => payload.version(),
            Signed::Upto(_) => 2,
        }
    }
}

#[async_trait]
impl PaymentProof for OfferedPayment<'_> {
    fn id(&self) -> PaymentId {
        match &self.signed {
            Signed::Exact(payload) => payload.id(),
            Signed::Upto(permit) => permit.payload.id(),
        }
    }

    fn claimed_payer(&self) -> Option<Account> {
        match &self.signed {
            Signed::Exact(payload) => self.payments.claimed_payer(payload),
            Signed::Upto(permit) => self.payments.permit_payer(permit, self.charge),
        }
    }

    fn address(&self) -> CallerId {
        self.address
    }

    async fn verify(&self) -> Result<Payment, EngineError> {
        let verified = match &self.signed {
            Signed::Exact(payload) => self.payments.verify(payload, self.charge, self.address).await,
            Signed::Upto(permit) => {
                Box::pin(self.payments.verify_permit(permit, self.charge, self.address)).await
            }
        };
        if let Err(VerifyError::Refused(refusal)) = &verified
            && refusal.kind == RefusalKind::AlreadyUsed
        {
            self.used.get_or_init(|| refusal.clone());
        }
        verified.map_err(engine_error)
    }

    async fn prove(&self) -> Result<Payment, EngineError> {
        let proved = match (&self.signed, self.used.get()) {
            (_, Some(refusal)) => Err(VerifyError::Refused(refusal.clone())),
            (Signed::Exact(payload), None) => self.payments.prove(payload, self.charge, self.address).await,
            (Signed::Upto(permit), None) => {
                Box::pin(self.payments.prove_permit(permit, self.charge, self.address)).await
            }
        };
        proved.map_err(engine_error)
    }
}
