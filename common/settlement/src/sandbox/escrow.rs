//! The escrow in the sandbox. Every block is final, no payer withdraws by itself, and a claim pays its receiver at once.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use tollmesh_core::channel::{
    BlockId, ChainDown, ChannelTerms, Claim, Deposit, Escrow, EscrowFees, EscrowState, Reading, Refund,
};
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Asset, Refusal, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::evm::bad_signature;
use tollmesh_payments::evm::channel::{ChannelPayload, Config};
use tollmesh_store::Edit;

use super::Sandbox;
use crate::scheme::{Attempt, refused, unknown};
use crate::store::{KEEP_OPEN, KEEP_PAYOUT, Table};

pub(crate) struct SandboxEscrow {
    pub sandbox: Arc<Sandbox>,
    pub minimum_deposit: Amount,
}

/// What one transaction does.
#[derive(Clone, Copy, Default)]
struct Transaction<'a> {
    claims: &'a [Claim],
    deposit: Option<(&'a ChannelTerms, Amount, Digest)>,
    refund: Option<(&'a ChannelTerms, Refund)>,
}

/// What a transaction has changed so far: channels, and what each address gains and pays.
#[derive(Default)]
struct Effects {
    channels: BTreeMap<Digest, EscrowState>,
    wallets: BTreeMap<String, (Amount, Amount)>,
}

impl SandboxEscrow {
    fn height_key(&self) -> Digest {
        Hasher::new("sandbox height").part(self.sandbox.network.id()).finish()
    }

    async fn height(&self) -> Result<(u64, Option<Bytes>), Unavailable> {
        let (height, row) =
            self.sandbox.store.read_for_update(Table::SandboxEscrow, self.height_key()).await?;
        Ok((height.unwrap_or_default(), row))
    }

    async fn state(&self, id: Digest) -> Result<EscrowState, Unavailable> {
        Ok(self.sandbox.store.read(Table::SandboxEscrow, id).await?.unwrap_or_default())
    }

    async fn effects(
        &self,
        Transaction { claims, deposit, refund }: Transaction<'_>,
    ) -> Result<Effects, VerifyError> {
        let mut effects = Effects::default();
        let others = deposit.map(|(terms, ..)| terms.id).into_iter().chain(refund.map(|(terms, _)| terms.id));
        for id in claims.iter().map(|claim| claim.terms.id).chain(others).collect::<Vec<_>>() {
            effects.channels.insert(id, self.state(id).await?);
        }
        let Effects { channels, wallets } = &mut effects;
        for Claim { terms, voucher, total } in claims {
            let state = channels.entry(terms.id).or_default();
            let config =
                Config::decode(&terms.config).filter(|_| *total <= voucher.amount.min(state.balance));
            let receiver = config.ok_or_else(|| VerifyError::refused("the claim is not covered"))?.receiver;
            let gains = &mut wallets.entry(receiver.to_checksum(None)).or_default().0;
            (*gains, state.claimed) =
                (gains.plus(total.saturating_minus(state.claimed)), state.claimed.max(*total));
        }
        if let Some((terms, amount, _)) = deposit {
            let state = channels.entry(terms.id).or_default();
            state.balance = state.balance.plus(amount);
            wallets.entry(terms.payer.address.clone()).or_default().1 = amount;
        }
        if let Some((terms, Refund { nonce, amount })) = refund {
            let state = channels.entry(terms.id).or_default();
            if state.refund_nonce != nonce {
                return Err(Refusal::already_used().into());
            }
            let amount = amount.min(state.balance.saturating_minus(state.claimed));
            (state.balance, state.refund_nonce) = (state.balance.saturating_minus(amount), nonce + 1);
            let gains = &mut wallets.entry(terms.payer.address.clone()).or_default().0;
            *gains = gains.plus(amount);
        }
        Ok(effects)
    }

    /// The edits of the next block, which are rejected if another block or a transfer comes between.
    async fn block(&self, transaction: Transaction<'_>) -> Result<(String, Vec<Edit>), VerifyError> {
        let (sandbox, now) = (&self.sandbox, Timestamp::now());
        let (height, height_row) = self.height().await?;
        let name = sandbox.transaction(Hasher::new("sandbox block").part(height.to_be_bytes()).finish());
        let mut edits = vec![
            Table::SandboxEscrow.put(self.height_key(), &(height + 1), now + KEEP_PAYOUT).only_if(height_row),
        ];
        if let Some((.., nonce)) = transaction.deposit {
            if sandbox.store.landed(nonce).await?.is_some() {
                return Err(Refusal::already_used().into());
            }
            edits.push(Table::Landed.put(nonce, &name, now + KEEP_OPEN));
        }
        let Effects { channels, wallets } = self.effects(transaction).await?;
        edits.extend(
            channels.iter().map(|(id, state)| Table::SandboxEscrow.put(*id, state, now + KEEP_PAYOUT)),
        );
        for (address, (gains, pays)) in wallets {
            let account = sandbox.account(&address);
            let (left, row) = sandbox.balance_after(account, pays).await?;
            edits.push(Table::SandboxBalances.put(account, &left.plus(gains), now + KEEP_OPEN).only_if(row));
        }
        Ok((name, edits))
    }

    async fn mine(&self, transaction: Transaction<'_>) -> Settlement {
        let _moving = self.sandbox.moving.lock().await;
        loop {
            let (name, edits) = match self.block(transaction).await {
                Ok(block) => block,
                Err(error) => return Attempt::First.unsent(error),
            };
            match self.sandbox.store.write(edits).was_applied().await {
                Ok(true) => return Settlement::landed(name),
                Ok(false) => {}
                Err(error) => return unknown(error),
            }
        }
    }
}

#[async_trait]
impl Escrow for SandboxEscrow {
    fn asset(&self) -> &Asset {
        &self.sandbox.network.asset
    }

    fn minimum_deposit(&self) -> Amount {
        self.minimum_deposit
    }

    async fn read(&self, channels: &[Digest]) -> Result<Reading, ChainDown> {
        let down = |Unavailable(why)| ChainDown(why);
        let (number, mut states) = (self.height().await.map_err(down)?.0, Vec::new());
        for id in channels {
            states.push(self.state(*id).await.map_err(down)?);
        }
        Ok(Reading {
            block: BlockId { number, hash: Digest([0; 32]) },
            time: u64::MAX,
            finalized: number,
            states,
        })
    }

    async fn block_hash(&self, _: u64) -> Result<Option<Digest>, ChainDown> {
        Ok(None)
    }

    async fn fees(&self) -> Result<EscrowFees, ChainDown> {
        Ok(EscrowFees::default())
    }

    async fn deposit(&self, terms: &ChannelTerms, deposit: &Deposit) -> Settlement {
        let signed = serde_json::from_slice::<ChannelPayload>(&deposit.evidence).ok().and_then(|payload| {
            let (fields, channel) = (payload.deposit?, payload.voucher.channel_id);
            let is_signed =
                fields.is_signed_by(self.sandbox.domain.as_ref()?, payload.channel_config.payer, channel);
            is_signed
                .then(|| (fields.nonce(channel), fields.authorization.erc3009_authorization.valid_before))
        });
        match signed {
            None => refused(bad_signature()),
            Some((_, valid_before)) if valid_before <= Timestamp::now().seconds() => {
                refused(Refusal::expired("validBefore has passed"))
            }
            Some((nonce, _)) => {
                self.mine(Transaction {
                    deposit: Some((terms, deposit.amount, Digest(nonce.0))),
                    ..Transaction::default()
                })
                .await
            }
        }
    }

    async fn claim(&self, claims: &[Claim]) -> Settlement {
        self.mine(Transaction { claims, ..Transaction::default() }).await
    }

    async fn refund(&self, terms: &ChannelTerms, claim: Option<Claim>, refund: Refund) -> Settlement {
        self.mine(Transaction { claims: claim.as_slice(), deposit: None, refund: Some((terms, refund)) })
            .await
    }

    async fn sweep(&self, _: &[ChannelTerms]) -> Result<(), ChainDown> {
        Ok(())
    }

    fn report_risk(&self, _: Option<String>) {}
}
