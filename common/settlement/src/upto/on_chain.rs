//! Settles `upto` permits on an EVM chain, through x402's proxy and Permit2.

use std::sync::Arc;
use std::time::Duration;

use alloy::primitives::{Address, B256, U256};
use async_trait::async_trait;
use serde_json::json;
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Collector, Finality, Refusal, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::evm::address;
use tollmesh_payments::evm::contracts::Token;
use tollmesh_payments::evm::upto::{self, GAS_SPONSORING, PERMIT2, PROXY, Permit2, PermitToken};

use super::permit::{Permit, PermitSettler};
use crate::evm::ContractCall;
use crate::relay::{Relay, Request};
use crate::scheme::{refused, unknown};
use crate::store::{KEEP_OPEN, Table, store_down};

/// How often a coordinator tells the others that its key settles, and for how long they believe it.
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(30);
const ANNOUNCED_FOR: Duration = Duration::from_secs(90);
/// How many of a payer's latest transfers are looked at, when a facilitator's answer was lost.
const TRANSFERS_MAX: usize = 32;

pub(crate) struct ChainPermits(pub Arc<Relay>);

impl ChainPermits {
    fn settler_key(&self, settler: Address) -> Digest {
        Hasher::new("settler").part(self.0.context.network.id()).part(settler).finish()
    }

    /// A challenge from one coordinator may be paid at another, which must know that somebody will settle it.
    pub async fn keep_announcing(self: Arc<Self>) {
        let Some(settler) = self.0.chain.settler() else { return };
        loop {
            let now = Timestamp::now();
            let _ = self
                .0
                .context
                .store
                .write(vec![Table::Settlers.put(self.settler_key(settler), &now, now + ANNOUNCED_FOR)])
                .await;
            tokio::time::sleep(ANNOUNCE_INTERVAL).await;
        }
    }

    async fn is_our_settler(&self, named: Address) -> Result<bool, Unavailable> {
        // A facilitator may take turns among its keys, and it knows its own.
        if self.0.facilitator.is_some() || self.0.chain.settler() == Some(named) {
            return Ok(true);
        }
        let seen: Option<Timestamp> =
            self.0.context.store.read(Table::Settlers, self.settler_key(named)).await?;
        Ok(seen.is_some_and(|seen| Timestamp::now().since(seen) < ANNOUNCED_FOR))
    }

    fn call(&self, permit: &Permit, amount: u128) -> (ContractCall, Request) {
        let fields = permit.fields();
        let call = ContractCall {
            id: permit.transfer_id(),
            to: PROXY,
            data: permit.payload.settling(permit.approval.as_ref(), amount),
            payer: Some((fields.from, true)),
            fee_budget: self.0.context.network.rate.usd(Amount::new(amount)),
        };
        let request = Request {
            scheme: upto::SCHEME,
            pay_to: fields.witness.to,
            amount,
            extra: json!({"assetTransferMethod": "permit2", "facilitatorAddress": fields.witness.facilitator}),
            payload: json!(permit.payload),
            extensions: permit
                .approval
                .as_ref()
                .map_or(json!({}), |info| json!({GAS_SPONSORING: {"info": info}})),
        };
        (call, request)
    }

    /// The transaction in which it was settled. Its payer can use the nonce up in other ways.
    async fn transaction(&self, permit: &Permit, amount: Amount) -> Result<Option<B256>, Unavailable> {
        let (chain, id, fields) = (&self.0.chain, permit.transfer_id(), permit.fields());
        if self.0.facilitator.is_none() {
            return chain.mined_call(id).await;
        }
        match self.0.context.store.read::<Timestamp>(Table::Asked, id).await? {
            Some(since) if self.is_used(permit).await? => {
                // A payer may have made other transfers of this amount, so the transaction must be this permit's own.
                let calls = [permit.approval.as_ref(), None]
                    .map(|approval| permit.payload.settling(approval, amount.units()));
                let transfers =
                    chain.find_transfers([fields.from, fields.witness.to], amount.units(), since).await?;
                for hash in transfers.into_iter().rev().take(TRANSFERS_MAX) {
                    if chain.node().transaction(hash).await?.is_some_and(|sent| {
                        sent.to == Some(PROXY) && calls.iter().any(|call| sent.input.starts_with(call))
                    }) {
                        return Ok(Some(hash));
                    }
                }
                Ok(None)
            }
            _ => Ok(None),
        }
    }

    /// What the chain shows, unless the permit can still be settled.
    async fn outcome(&self, permit: &Permit, amount: Amount) -> Result<Option<Settlement>, Unavailable> {
        let now: u64 = self.0.chain.node().block(None).await?.timestamp.to();
        let is_used = self.is_used(permit).await?;
        Ok(match self.transaction(permit, amount).await? {
            Some(hash) if self.0.facilitator.is_some() => Some(self.0.facilitated(hash.to_string())),
            Some(hash) => {
                Some(Settlement::Landed { transaction: hash.to_string(), fee: Amount::ZERO, is_final: false })
            }
            None if now > permit.deadline() => {
                Some(refused(Refusal::expired("it could not be settled in time")))
            }
            // A node may show the nonce before the transaction, so this is decided only at the deadline.
            None => {
                is_used.then(|| unknown("the permit's nonce is used, and not by a transaction that we know"))
            }
        })
    }

    async fn try_collect(&self, permit: &Permit, amount: Amount) -> Result<Settlement, Unavailable> {
        let (Relay { chain, facilitator, context, .. }, id) = (&*self.0, permit.transfer_id());
        if !chain.is_sending(id)
            && let Some(outcome) = self.outcome(permit, amount).await?
        {
            return Ok(outcome);
        }
        if self.collector(permit) == Collector::Another {
            return Ok(unknown("it names another coordinator's key"));
        }
        if facilitator.is_some() {
            let now = Timestamp::now();
            let asked = Table::Asked.put(id, &now, now + KEEP_OPEN).only_if(None);
            context.store.write(vec![asked]).was_applied().await.map_err(store_down)?;
        }
        let (call, request) = self.call(permit, amount.units());
        Ok(match self.0.send(call, request).await {
            refusal @ Settlement::Refused { .. } => self.outcome(permit, amount).await?.unwrap_or(refusal),
            other => other,
        })
    }
}

#[async_trait]
impl PermitSettler for ChainPermits {
    fn settler(&self) -> Option<Address> {
        let Some(facilitator) = &self.0.facilitator else { return self.0.chain.settler() };
        address(
            facilitator
                .listing(upto::SCHEME, &self.0.context.network)?
                .get("facilitatorAddress")?
                .as_str()?,
        )
    }

    fn collector(&self, permit: &Permit) -> Collector {
        match self.0.facilitator {
            Some(_) => Collector::Any,
            None if self.0.chain.settler() == Some(permit.fields().witness.facilitator) => Collector::This,
            None => Collector::Another,
        }
    }

    fn is_sandbox(&self) -> bool {
        false
    }

    async fn is_used(&self, permit: &Permit) -> Result<bool, Unavailable> {
        let fields = permit.fields();
        let question = Permit2::nonceBitmapCall { owner: fields.from, word: fields.nonce >> 8 };
        Ok(self.0.chain.node().read(PERMIT2, question, None).await?.bit(fields.nonce.byte(0).into()))
    }

    async fn verify(&self, permit: &mut Permit) -> Result<(), VerifyError> {
        self.0.check().await?;
        let (node, fields) = (self.0.chain.node(), permit.fields().clone());
        let (owner, token, ceiling) =
            (fields.from, fields.permitted.token, U256::from(fields.permitted.amount));
        if !self.is_our_settler(fields.witness.facilitator).await? {
            return Err(VerifyError::refused("the permit names another facilitatorAddress than the offer"));
        }
        let (allowance, balance) = tokio::try_join!(
            node.read(token, PermitToken::allowanceCall { owner, spender: PERMIT2 }, None),
            node.read(token, Token::balanceOfCall { owner }, None),
        )?;
        if balance < ceiling {
            return Err(Refusal::insufficient_funds(balance, ceiling).into());
        }
        if allowance >= ceiling {
            // An approval would lower the allowance to this one payment's ceiling.
            (permit.approval, permit.cover) = (None, Amount::new(allowance.min(balance).saturating_to()));
        } else if permit.approval.is_none() {
            return Err(VerifyError::refused(format!(
                "the payer has not approved Permit2, and sent no {GAS_SPONSORING}"
            )));
        }
        let (call, request) = self.call(permit, fields.permitted.amount);
        match self.0.chain.simulate_call(fields.witness.facilitator, &call).await {
            Err(VerifyError::Refused(_)) if self.is_used(permit).await? => {
                return Err(Refusal::already_used().into());
            }
            Err(VerifyError::Refused(why)) => {
                return Err(VerifyError::refused(format!("the permit cannot be settled: {why}")));
            }
            simulated => simulated?,
        };
        match &self.0.facilitator {
            Some(facilitator) => facilitator.verify_request(&self.0.body(request)).await,
            None => Ok(()),
        }
    }

    async fn collect(&self, permit: &Permit, amount: Amount) -> Settlement {
        self.try_collect(permit, amount).await.unwrap_or_else(unknown)
    }

    async fn finality(
        &self,
        permit: &Permit,
        amount: Amount,
        transaction: &str,
    ) -> Result<Finality, Unavailable> {
        let node = self.0.chain.node();
        let finalized = node.finalized().await?;
        let receipt = match transaction.parse() {
            Ok(hash) => node.receipt(hash).await?.filter(|receipt| receipt.has_succeeded()),
            Err(_) => None,
        };
        if let Some(receipt) = receipt {
            let is_final = receipt.block_number <= finalized
                && node.block_hash(receipt.block_number).await? == Some(receipt.block_hash);
            return Ok(if is_final { Finality::Final } else { Finality::Pending });
        }
        let is_too_late = node.block(Some(finalized)).await?.timestamp > permit.deadline();
        Ok(match is_too_late && self.transaction(permit, amount).await?.is_none() {
            true => Finality::Void { reason: "it expired before it could land again".into() },
            false => Finality::Dropped,
        })
    }

    async fn reopen(&self, permit: &Permit) -> Result<(), Unavailable> {
        self.0.chain.reopen_call(permit.transfer_id()).await
    }
}
