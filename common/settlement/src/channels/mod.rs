//! The `batch-settlement` scheme: what is offered, what a voucher must be, and the escrow on a chain.

mod escrow;

use std::sync::Arc;
use std::time::Duration;

use alloy::primitives::{Address, B256};
use serde_json::json;
use tollmesh_core::channel::{ChannelTerms, Deposit, Escrow, SignedVoucher};
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{Account, Refusal};
use tollmesh_payments::evm::channel::{self, ChannelPayload, Kind, WITHDRAW_DELAYS};
use tollmesh_payments::evm::{self, typed_data};
use tollmesh_payments::wire::{self, Extra};

pub(crate) use self::escrow::ChainEscrow;
use crate::chain::NetworkContext;
use crate::config::SchemesPlan;
use crate::relay::Relay;

/// The receiver's authorizer. It only signs, so it needs no ether. It derives from the journal's key, so a cluster
/// shares it and a backup holds it.
#[derive(Clone, Copy)]
pub(crate) struct Authorizer {
    pub secret: B256,
    pub address: Address,
}

impl Authorizer {
    pub fn of(server_key: &[u8; 32]) -> Self {
        let mut secret = Hasher::new("channel authorizer").part(server_key).finish().0;
        // These two bits keep it above zero, and below the order of the curve.
        secret[0] = secret[0] & 0x7f | 0x40;
        let secret = B256::from(secret);
        let address = typed_data::signer(&typed_data::sign(secret, B256::ZERO), B256::ZERO);
        Self { secret, address: address.expect("a key's own signature is valid") }
    }
}

/// A voucher whose signature and terms have been checked.
pub struct CheckedVoucher {
    pub terms: ChannelTerms,
    pub signed: SignedVoucher,
    pub deposit: Option<Deposit>,
    /// False only for a refund, of a channel whose terms we do not offer now.
    pub is_on_offer: bool,
}

pub(crate) struct ChannelRail {
    pub context: NetworkContext,
    pub plan: SchemesPlan,
    pub escrow: Arc<dyn Escrow>,
    /// `None` in the sandbox.
    pub relay: Option<Arc<Relay>>,
    pub authorizer: Address,
    /// The token's domain, and the separator of the escrow's.
    pub domains: (evm::Domain, B256),
}

impl ChannelRail {
    /// A deposit's fee is at most a twentieth of it, and a deposit takes up to twice the usual gas.
    fn least_deposit(&self) -> Amount {
        let least = self.context.pricing.least_inclusive();
        self.context.network.rate.amount(least.plus(least)).unwrap_or_default().max(self.plan.minimum_deposit)
    }

    /// The offer's `extra`. `None` if channels are not offered now.
    pub fn offer(&self) -> Option<Extra> {
        let network = &self.context.network;
        let facilitator = self.relay.as_ref().and_then(|relay| relay.facilitator.as_ref());
        let is_supported =
            facilitator.is_none_or(|facilitator| facilitator.listing(channel::SCHEME, network).is_some());
        let extra = [
            ("receiverAuthorizer", json!(self.authorizer.to_checksum(None))),
            ("withdrawDelay", json!(self.plan.withdraw_delay.as_secs())),
            ("name", json!(network.token_name)),
            ("version", json!(network.token_version)),
            ("minDeposit", json!(self.least_deposit().to_string())),
        ];
        (self.plan.has_channels && is_supported)
            .then(|| extra.into_iter().map(|(key, value)| (key.to_owned(), value)).collect())
    }

    /// Checks all that needs neither the journal nor the chain.
    pub fn check(&self, payload: &ChannelPayload) -> Result<CheckedVoucher, Refusal> {
        let (network, (token, separator)) = (&self.context.network, &self.domains);
        let (config, voucher) = (&payload.channel_config, &payload.voucher);
        let withdraw_delay = Duration::from_secs(config.withdraw_delay.into());
        let deposit = payload.deposit.as_ref().filter(|_| payload.kind == Kind::Deposit);
        let is_on_offer = self.plan.has_channels
            && evm::address(&network.pay_to) == Some(config.receiver)
            && withdraw_delay >= self.plan.withdraw_delay;
        // A channel that was opened on earlier terms can still be refunded.
        let is_current = is_on_offer || payload.kind == Kind::Refund;
        let faults = [
            (config.token != token.token, "the channel is in another token"),
            (
                config.receiver_authorizer != self.authorizer,
                "the channel names another receiverAuthorizer than the offer",
            ),
            (
                !is_current || !WITHDRAW_DELAYS.contains(&withdraw_delay),
                "the channel's receiver or withdrawDelay is not the offer's",
            ),
            (
                config.payer_authorizer.is_zero(),
                "the channel must name a payerAuthorizer, since a contract wallet can revoke a signature",
            ),
            (
                config.id(*separator) != voucher.channel_id,
                "the voucher is for another channel than its channelConfig",
            ),
            (payload.kind == Kind::Deposit && deposit.is_none(), "payload.deposit is missing"),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|(is_fault, _)| *is_fault) {
            return Err(fault.into());
        }
        if voucher.signer(*separator) != Some(config.payer_authorizer) {
            return Err("the voucher is not signed by its channel's payerAuthorizer".into());
        }
        if deposit.is_some_and(|deposit| Amount::new(deposit.amount) < self.plan.minimum_deposit) {
            return Err(format!("the deposit must be at least {}", self.least_deposit()).into());
        }
        // Our sums of amounts must never overflow, and no real one comes near this.
        if voucher.max_claimable_amount.max(deposit.map_or(0, |deposit| deposit.amount)) >> 120 != 0 {
            return Err("the amount is too large".into());
        }
        Ok(CheckedVoucher {
            is_on_offer,
            terms: ChannelTerms {
                id: Digest(voucher.channel_id.0),
                payer: Account { address: config.payer.to_checksum(None), asset: network.asset.clone() },
                signer: config.payer_authorizer.to_checksum(None),
                withdraw_delay,
                config: config.encode().into(),
            },
            signed: SignedVoucher {
                amount: Amount::new(voucher.max_claimable_amount),
                signature: voucher.signature.0.clone(),
            },
            deposit: deposit.map(|deposit| Deposit {
                amount: Amount::new(deposit.amount),
                evidence: wire::to_json(payload).into(),
            }),
        })
    }
}
