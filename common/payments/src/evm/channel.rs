//! x402's `batch-settlement` scheme: its escrow contract, and the payloads that a payer sends.

use std::time::Duration;

use alloy::primitives::aliases::U40;
use alloy::primitives::{Address, B256, Bytes, U256, address, keccak256};
use alloy::sol;
use alloy::sol_types::{SolValue as _, eip712_domain};
use serde::{Deserialize, Serialize};

use super::authorization::Domain;
use super::typed_data::{decimal, digest, sign, signer};

pub const SCHEME: &str = "batch-settlement";
pub const ESCROW: Address = address!("0x4020074e9dF2ce1deE5A9C1b5c3f541D02a10003");
/// Takes a deposit by EIP-3009, and hands it to the escrow.
pub const DEPOSIT_COLLECTOR: Address = address!("0x4020806089470a89826cB9fB1f4059150b550004");
/// The delays that the contract allows.
pub const WITHDRAW_DELAYS: std::ops::RangeInclusive<Duration> =
    Duration::from_secs(900)..=Duration::from_secs(30 * 86_400);

/// The `error` of a challenge that tells a client where its channel stands.
pub const OUT_OF_STEP: &str = "invalid_batch_settlement_evm_cumulative_amount_mismatch";
pub const NOTHING_TO_REFUND: &str = "invalid_batch_settlement_evm_refund_no_balance";

sol! {
    struct ChannelConfig {
        address payer;
        address payerAuthorizer;
        address receiver;
        address receiverAuthorizer;
        address token;
        uint40 withdrawDelay;
        bytes32 salt;
    }

    struct Voucher { bytes32 channelId; uint128 maxClaimableAmount; }
    struct Refund { bytes32 channelId; uint256 nonce; uint128 amount; }
    struct ClaimEntry { bytes32 channelId; uint128 maxClaimableAmount; uint128 totalClaimed; }
    struct ClaimBatch { ClaimEntry[] claims; }
    struct ReceiveWithAuthorization {
        address from;
        address to;
        uint256 value;
        uint256 validAfter;
        uint256 validBefore;
        bytes32 nonce;
    }

    struct ClaimedVoucher { ChannelConfig channel; uint128 maxClaimableAmount; }
    struct ClaimRow { ClaimedVoucher voucher; bytes signature; uint128 totalClaimed; }

    interface BatchSettlement {
        function multicall(bytes[] data) returns (bytes[] results);
        function channels(bytes32 channelId) returns (uint128 balance, uint128 totalClaimed);
        function pendingWithdrawals(bytes32 channelId) returns (uint128 amount, uint40 initiatedAt);
        function refundNonce(bytes32 channelId) returns (uint256);
        function receivers(address receiver, address token) returns (uint128 totalClaimed, uint128 totalSettled);
        function deposit(ChannelConfig config, uint128 amount, address collector, bytes collectorData);
        function claimWithSignature(ClaimRow[] claims, bytes signature);
        function refundWithSignature(ChannelConfig config, uint128 amount, uint256 nonce, bytes signature);
        function settle(address receiver, address token);
    }
}

/// The separator of the escrow's EIP-712 domain on one chain.
pub fn separator(chain_id: u64) -> B256 {
    eip712_domain! { name: "x402 Batch Settlement", version: "1", chain_id: chain_id, verifying_contract: ESCROW, }.separator()
}

/// A [`ChannelConfig`] as JSON has it.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Config {
    pub payer: Address,
    pub payer_authorizer: Address,
    pub receiver: Address,
    pub receiver_authorizer: Address,
    pub token: Address,
    pub withdraw_delay: u32,
    pub salt: B256,
}

impl Config {
    pub fn for_contract(&self) -> ChannelConfig {
        ChannelConfig {
            payer: self.payer,
            payerAuthorizer: self.payer_authorizer,
            receiver: self.receiver,
            receiverAuthorizer: self.receiver_authorizer,
            token: self.token,
            withdrawDelay: U40::from(self.withdraw_delay),
            salt: self.salt,
        }
    }

    pub fn id(&self, separator: B256) -> B256 {
        digest(separator, &self.for_contract())
    }

    pub fn encode(&self) -> Vec<u8> {
        self.for_contract().abi_encode()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let config = ChannelConfig::abi_decode(bytes).ok()?;
        Some(Self {
            payer: config.payer,
            payer_authorizer: config.payerAuthorizer,
            receiver: config.receiver,
            receiver_authorizer: config.receiverAuthorizer,
            token: config.token,
            withdraw_delay: config.withdrawDelay.try_into().ok()?,
            salt: config.salt,
        })
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct VoucherFields {
    pub channel_id: B256,
    #[serde(with = "decimal")]
    pub max_claimable_amount: u128,
    pub signature: Bytes,
}

impl VoucherFields {
    pub fn new(secret: B256, separator: B256, channel_id: B256, amount: u128) -> Self {
        let signature =
            sign(secret, digest(separator, &Voucher { channelId: channel_id, maxClaimableAmount: amount }));
        Self { channel_id, max_claimable_amount: amount, signature }
    }

    pub fn signer(&self, separator: B256) -> Option<Address> {
        let voucher = Voucher { channelId: self.channel_id, maxClaimableAmount: self.max_claimable_amount };
        signer(&self.signature, digest(separator, &voucher))
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct DepositFields {
    #[serde(with = "decimal")]
    pub amount: u128,
    pub authorization: DepositAuthorization,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DepositAuthorization {
    pub erc3009_authorization: Erc3009Authorization,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Erc3009Authorization {
    #[serde(with = "decimal")]
    pub valid_after: U256,
    #[serde(with = "decimal")]
    pub valid_before: U256,
    pub salt: B256,
    pub signature: Bytes,
}

impl DepositFields {
    /// Valid until `valid_before`, in seconds. Of the deposits that share a salt, only one can land.
    pub fn new(
        secret: B256,
        token: &Domain,
        (payer, channel): (Address, B256),
        (amount, salt): (u128, B256),
        valid_before: u64,
    ) -> Self {
        let erc3009_authorization = Erc3009Authorization {
            valid_after: U256::ZERO,
            valid_before: U256::from(valid_before),
            salt,
            signature: Bytes::new(),
        };
        let mut deposit = Self { amount, authorization: DepositAuthorization { erc3009_authorization } };
        deposit.authorization.erc3009_authorization.signature =
            sign(secret, deposit.digest(token, payer, channel));
        deposit
    }

    /// The token's nonce, which ties the deposit to one channel.
    pub fn nonce(&self, channel: B256) -> B256 {
        keccak256((channel, self.authorization.erc3009_authorization.salt).abi_encode())
    }

    fn digest(&self, token: &Domain, payer: Address, channel: B256) -> B256 {
        let signed = &self.authorization.erc3009_authorization;
        let message = ReceiveWithAuthorization {
            from: payer,
            to: DEPOSIT_COLLECTOR,
            value: U256::from(self.amount),
            validAfter: signed.valid_after,
            validBefore: signed.valid_before,
            nonce: self.nonce(channel),
        };
        digest(token.separator, &message)
    }

    /// False for a contract wallet, which only its chain can ask.
    pub fn is_signed_by(&self, token: &Domain, payer: Address, channel: B256) -> bool {
        let signature = &self.authorization.erc3009_authorization.signature;
        signer(signature, self.digest(token, payer, channel)) == Some(payer)
    }

    pub fn collector_data(&self) -> Bytes {
        let signed = &self.authorization.erc3009_authorization;
        (signed.valid_after, signed.valid_before, signed.salt, signed.signature.clone())
            .abi_encode_params()
            .into()
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Deposit,
    Voucher,
    Refund,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Units(#[serde(with = "decimal")] pub u128);

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ChannelPayload {
    #[serde(rename = "type")]
    pub kind: Kind,
    pub channel_config: Config,
    pub voucher: VoucherFields,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deposit: Option<DepositFields>,
    /// Of a refund that is only for a part.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub amount: Option<Units>,
}

/// Where a channel stands, in a receipt or a corrective challenge.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ChannelState {
    pub channel_id: B256,
    pub balance: Units,
    pub total_claimed: Units,
    pub withdraw_requested_at: u64,
    pub refund_nonce: Units,
    /// What the client's next voucher adds its price to. It may be more than was really charged.
    pub charged_cumulative_amount: Units,
    /// Our own addition: what was really charged, with the ceilings of the calls in flight.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub committed_amount: Option<Units>,
}

/// One of the client's own vouchers, in a corrective challenge.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct VoucherState {
    pub signed_max_claimable: Units,
    pub signature: Bytes,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ChannelReceipt {
    pub success: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error_reason: Option<String>,
    /// That of a deposit or a refund, and else empty, as is `amount`.
    #[serde(default)]
    pub transaction: String,
    pub network: String,
    #[serde(default)]
    pub payer: String,
    #[serde(default)]
    pub amount: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub extra: Option<ReceiptExtra>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ReceiptExtra {
    /// What the client adds to its count: the cost, less what earlier calls were counted for and did not use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub charged_amount: Option<Units>,
    /// Our own addition: the cost itself, or for a stream its ceiling.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cost_amount: Option<Units>,
    pub channel_state: ChannelState,
}
