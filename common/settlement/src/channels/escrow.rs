//! x402's escrow contract on an EVM chain.

use std::collections::BTreeSet;
use std::sync::Arc;

use alloy::primitives::{Address, B256, Bytes, U64, U256};
use alloy::sol_types::SolCall;
use async_trait::async_trait;
use serde_json::{Value, json};
use tollmesh_core::channel::{
    BlockId, ChainDown, ChannelTerms, Claim, Deposit, Escrow, EscrowFees, EscrowState, Reading, Refund,
};
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Asset, Settlement};
use tollmesh_payments::error::Unavailable;
use tollmesh_payments::evm::Domain;
use tollmesh_payments::evm::channel::{
    self, BatchSettlement as Contract, ChannelPayload, ClaimBatch, ClaimEntry, ClaimRow, ClaimedVoucher,
    Config, ESCROW,
};
use tollmesh_payments::evm::typed_data::{digest, sign};
use tollmesh_program::problems::{Code, Severity};

use crate::evm::ContractCall;
use crate::pricing::FEE_PARTS;
use crate::relay::{Relay, Request};
use crate::scheme::{refused, unknown};

/// What the contract takes, in gas, with some room: a claim of no channels, each channel in it, moving claimed money
/// on, a deposit, and a refund with its claim.
const CLAIM_GAS: u64 = 45_000;
const ROW_GAS: u64 = 40_000;
const SWEEP_GAS: u64 = 60_000;
const DEPOSIT_GAS: u64 = 160_000;
const REFUND_GAS: u64 = 150_000;
/// How many channels one call reads.
const READ_AT_ONCE: usize = 200;
const DAMAGED: &str = "the channel's record is damaged";

pub(crate) struct ChainEscrow {
    pub relay: Arc<Relay>,
    /// The key of the receiver's authorizer.
    pub secret: B256,
    /// The token's domain, and the separator of the escrow's.
    pub domains: (Domain, B256),
    pub minimum_deposit: Amount,
}

fn down(why: impl Into<Unavailable>) -> ChainDown {
    ChainDown(why.into().0)
}

fn state_of(answers: &[Bytes]) -> Option<EscrowState> {
    let [channel, withdrawal, nonce] = answers else { return None };
    let channel = Contract::channelsCall::abi_decode_returns(channel).ok()?;
    let withdrawal = Contract::pendingWithdrawalsCall::abi_decode_returns(withdrawal).ok()?;
    Some(EscrowState {
        balance: Amount::new(channel.balance),
        claimed: Amount::new(channel.totalClaimed),
        withdrawing: Amount::new(withdrawal.amount),
        withdrawal_began: withdrawal.initiatedAt.to(),
        refund_nonce: Contract::refundNonceCall::abi_decode_returns(nonce).ok()?.saturating_to(),
    })
}

/// Claims that the authorizer has signed, for the contract and for a facilitator.
struct SignedClaims {
    call: Bytes,
    rows: Vec<Value>,
    signature: Bytes,
}

impl ChainEscrow {
    async fn send(&self, call: ContractCall, config: &Config, amount: u128, payload: Value) -> Settlement {
        let extra =
            json!({"receiverAuthorizer": config.receiver_authorizer, "withdrawDelay": config.withdraw_delay});
        let request = Request {
            scheme: channel::SCHEME,
            pay_to: config.receiver,
            amount,
            extra,
            payload,
            extensions: json!({}),
        };
        self.relay.send(call, request).await
    }

    /// A call that no payer can make fail. The contract itself keeps a repeat from doing anything twice.
    fn own_call(&self, data: Bytes) -> ContractCall {
        let id = Hasher::new("escrow call").part(self.relay.context.network.id()).part(&data).finish();
        ContractCall { id, to: ESCROW, data, payer: None, fee_budget: None }
    }

    fn sign_claims(&self, claims: &[Claim]) -> Option<SignedClaims> {
        let (mut entries, mut contract_rows, mut rows) = (Vec::new(), Vec::new(), Vec::new());
        for Claim { terms, voucher, total } in claims {
            let (config, signature) =
                (Config::decode(&terms.config)?, Bytes::from(voucher.signature.clone()));
            let (most, total) = (voucher.amount.units(), total.units());
            entries.push(ClaimEntry {
                channelId: terms.id.0.into(),
                maxClaimableAmount: most,
                totalClaimed: total,
            });
            rows.push(json!({
                "voucher": {"channel": config, "maxClaimableAmount": most.to_string()},
                "signature": signature,
                "totalClaimed": total.to_string(),
            }));
            let voucher = ClaimedVoucher { channel: config.for_contract(), maxClaimableAmount: most };
            contract_rows.push(ClaimRow { voucher, signature, totalClaimed: total });
        }
        let signature = sign(self.secret, digest(self.domains.1, &ClaimBatch { claims: entries }));
        let call = Contract::claimWithSignatureCall { claims: contract_rows, signature: signature.clone() };
        Some(SignedClaims { call: call.abi_encode().into(), rows, signature })
    }

    async fn sweep_to(&self, config: &Config) -> Result<(), ChainDown> {
        let (receiver, token): (Address, Address) = (config.receiver, config.token);
        let takings =
            self.relay.chain.node().read(ESCROW, Contract::receiversCall { receiver, token }, None).await;
        let due =
            takings.map(|takings| takings.totalClaimed.saturating_sub(takings.totalSettled)).map_err(down)?;
        if Amount::new(due) <= self.relay.fee(SWEEP_GAS).await.map_err(down)? {
            return Ok(());
        }
        let call = self.own_call(Contract::settleCall { receiver, token }.abi_encode().into());
        match self
            .send(call, config, 0, json!({"type": "settle", "receiver": receiver, "token": token}))
            .await
        {
            Settlement::Landed { .. } => Ok(()),
            other => Err(ChainDown(format!("claimed money could not be moved on to {receiver}: {other:?}"))),
        }
    }
}

#[async_trait]
impl Escrow for ChainEscrow {
    fn asset(&self) -> &Asset {
        &self.relay.context.network.asset
    }

    fn minimum_deposit(&self) -> Amount {
        self.minimum_deposit
    }

    async fn read(&self, channels: &[Digest]) -> Result<Reading, ChainDown> {
        self.relay.check().await.map_err(down)?;
        let node = self.relay.chain.node();
        // This comes first, so that the block below is read from a chain on which that one was final already.
        let finalized = node.finalized().await.map_err(down)?.to();
        let (head, mut states) = (node.block(None).await.map_err(down)?, Vec::new());
        for some in channels.chunks(READ_AT_ONCE) {
            let questions = some.iter().map(|id| B256::from(id.0)).flat_map(|id| {
                [
                    Contract::channelsCall { channelId: id }.abi_encode(),
                    Contract::pendingWithdrawalsCall { channelId: id }.abi_encode(),
                    Contract::refundNonceCall { channelId: id }.abi_encode(),
                ]
            });
            let call = Contract::multicallCall { data: questions.map(Into::into).collect() };
            states.extend(
                node.read(ESCROW, call, Some(head.number)).await.map_err(down)?.chunks(3).map_while(state_of),
            );
        }
        if states.len() != channels.len() {
            return Err(ChainDown("the escrow's answer cannot be read".into()));
        }
        let block = BlockId { number: head.number.to(), hash: Digest(head.hash.0) };
        Ok(Reading { block, time: head.timestamp.to(), finalized, states })
    }

    async fn block_hash(&self, number: u64) -> Result<Option<Digest>, ChainDown> {
        let hash = self.relay.chain.node().block_hash(U64::from(number)).await.map_err(down)?;
        Ok(hash.map(|hash| Digest(hash.0)))
    }

    async fn fees(&self) -> Result<EscrowFees, ChainDown> {
        let fee = async |gas| self.relay.fee(gas).await.map_err(down);
        let claim = fee(CLAIM_GAS).await?;
        Ok(EscrowFees {
            batch: claim.plus(fee(SWEEP_GAS).await?),
            row: fee(CLAIM_GAS + ROW_GAS).await?.saturating_minus(claim),
            deposit: fee(DEPOSIT_GAS).await?,
            refund: fee(REFUND_GAS).await?,
        })
    }

    async fn deposit(&self, _: &ChannelTerms, deposit: &Deposit) -> Settlement {
        let payload = serde_json::from_slice::<ChannelPayload>(&deposit.evidence).ok();
        let Some((payload, fields)) =
            payload.as_ref().and_then(|payload| Some((payload, payload.deposit.as_ref()?)))
        else {
            return refused(DAMAGED);
        };
        let (config, channel) = (&payload.channel_config, payload.voucher.channel_id);
        let call = Contract::depositCall {
            config: config.for_contract(),
            amount: fields.amount,
            collector: channel::DEPOSIT_COLLECTOR,
            collectorData: fields.collector_data(),
        };
        let call = ContractCall {
            // While one deposit is on its way, a retry waits for that, and does not add a second.
            id: Hasher::new("deposit").part(channel).finish(),
            to: ESCROW,
            data: call.abi_encode().into(),
            payer: Some((config.payer, fields.is_signed_by(&self.domains.0, config.payer, channel))),
            fee_budget: self
                .relay
                .context
                .network
                .rate
                .usd(deposit.amount)
                .and_then(|usd| usd.times(1, FEE_PARTS)),
        };
        match self.send(call, config, fields.amount, json!(payload)).await {
            Settlement::Refused { reason } => refused(format!("the deposit was refused: {reason}")),
            other => other,
        }
    }

    async fn claim(&self, claims: &[Claim]) -> Settlement {
        let config = claims.first().and_then(|claim| Config::decode(&claim.terms.config));
        let Some((config, signed)) = config.zip(self.sign_claims(claims)) else { return refused(DAMAGED) };
        let payload =
            json!({"type": "claim", "claims": signed.rows, "claimAuthorizerSignature": signed.signature});
        self.send(self.own_call(signed.call), &config, 0, payload).await
    }

    async fn refund(
        &self,
        terms: &ChannelTerms,
        claim: Option<Claim>,
        Refund { nonce, amount }: Refund,
    ) -> Settlement {
        let Some((config, claims)) = Config::decode(&terms.config).zip(self.sign_claims(claim.as_slice()))
        else {
            return unknown(DAMAGED);
        };
        let (id, nonce, amount) = (B256::from(terms.id.0), U256::from(nonce), amount.units());
        let signature =
            sign(self.secret, digest(self.domains.1, &channel::Refund { channelId: id, nonce, amount }));
        let refund = Contract::refundWithSignatureCall {
            config: config.for_contract(),
            amount,
            nonce,
            signature: signature.clone(),
        };
        let data = claim.map(|_| claims.call).into_iter().chain([refund.abi_encode().into()]).collect();
        let call = ContractCall {
            id: Hasher::new("refund").part(id).part(nonce.to_be_bytes::<32>()).finish(),
            ..self.own_call(Contract::multicallCall { data }.abi_encode().into())
        };
        // A facilitator wants a voucher here, and checks only the authorizer's signatures.
        let payload = json!({
            "type": "refund",
            "channelConfig": config,
            "voucher": {"channelId": id, "maxClaimableAmount": "0", "signature": "0x"},
            "amount": amount.to_string(),
            "refundNonce": nonce.to_string(),
            "refundAuthorizerSignature": signature,
            "claims": claims.rows,
            "claimAuthorizerSignature": claims.signature,
        });
        self.send(call, &config, 0, payload).await
    }

    async fn sweep(&self, channels: &[ChannelTerms]) -> Result<(), ChainDown> {
        let mut receivers = BTreeSet::new();
        for config in channels.iter().filter_map(|terms| Config::decode(&terms.config)) {
            if receivers.insert(config.receiver) {
                self.sweep_to(&config).await?;
            }
        }
        Ok(())
    }

    fn report_risk(&self, why: Option<String>) {
        let context = &self.relay.context;
        context.problems.set(Code::VouchersAtRisk, &context.table, Severity::Warning, why);
    }
}
