//! Pays out on Solana.

use async_trait::async_trait;
use tollmesh_core::digest::Digest;
use tollmesh_core::money::Amount;
use tollmesh_core::payment::Settlement;
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::solana::programs;
use tollmesh_payments::solana::{Transfer, address};

use super::sender::Open;
use super::{PAYOUT_LAMPORTS, PAYOUT_MICROLAMPORTS_PER_UNIT, PAYOUT_UNITS, SolanaChain, public};
use crate::chain::NO_KEY;
use crate::reservations::Reservation;
use crate::scheme::{Attempt, PayoutSender, unknown};
use crate::store::{KEEP_PAYOUT, Table};

impl SolanaChain {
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
        let slot = self.preflight(&transfer, source, amount).await?;
        let open = Open { transaction: transfer.signed(owner).signed(fee_payer).to_bytes(), slot };
        self.store
            .write_ahead_first(id, Table::OpenSolana.put(id, &open, Timestamp::now() + KEEP_PAYOUT))
            .await?;
        Ok((hold, open))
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
