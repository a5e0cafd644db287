//! x402's `upto` scheme: a Permit2 permit for a ceiling, which one named address can settle once, for any part.

use alloy::primitives::{Address, B256, Bytes, Signature, U256, address};
use alloy::sol;
use alloy::sol_types::{SolCall as _, eip712_domain};
use serde::{Deserialize, Serialize};
use tollmesh_core::payment::PaymentId;

use super::authorization::Domain;
use super::typed_data::{decimal, digest, sign, signer};

pub const SCHEME: &str = "upto";
/// The extension with which a payer who has no ether approves Permit2.
pub const GAS_SPONSORING: &str = "eip2612GasSponsoring";
pub const PERMIT2: Address = address!("0x000000000022D473030F116dDEE9F6B43aC78BA3");
pub const PROXY: Address = address!("0x4020A4f3b7b90ccA423B9fabCc0CE57C6C240002");

sol! {
    struct TokenPermissions { address token; uint256 amount; }
    struct Witness { address to; address facilitator; uint256 validAfter; }
    struct PermitWitnessTransferFrom {
        TokenPermissions permitted;
        address spender;
        uint256 nonce;
        uint256 deadline;
        Witness witness;
    }
    /// EIP-2612.
    struct Permit { address owner; address spender; uint256 value; uint256 nonce; uint256 deadline; }

    struct PermitTransferFrom { TokenPermissions permitted; uint256 nonce; uint256 deadline; }
    struct SignedApproval { uint256 value; uint256 deadline; bytes32 r; bytes32 s; uint8 v; }

    interface UptoProxy {
        function settle(PermitTransferFrom permit, uint256 amount, address owner, Witness witness, bytes signature);
        function settleWithPermit(
            SignedApproval approval, PermitTransferFrom permit, uint256 amount, address owner, Witness witness, bytes signature
        );
    }

    interface Permit2 {
        function nonceBitmap(address owner, uint256 word) returns (uint256);
    }

    interface PermitToken {
        function allowance(address owner, address spender) returns (uint256);
        function nonces(address owner) returns (uint256);
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Permitted {
    pub token: Address,
    #[serde(with = "decimal")]
    pub amount: u128,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct WitnessFields {
    pub to: Address,
    pub facilitator: Address,
    #[serde(with = "decimal")]
    pub valid_after: U256,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct PermitFields {
    pub from: Address,
    pub permitted: Permitted,
    pub spender: Address,
    #[serde(with = "decimal")]
    pub nonce: U256,
    #[serde(with = "decimal")]
    pub deadline: U256,
    pub witness: WitnessFields,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct UptoPayload {
    pub signature: Bytes,
    pub permit2_authorization: PermitFields,
}

/// The `info` of the gas sponsoring extension: an EIP-2612 permit that approves Permit2.
#[derive(Clone, Serialize, Deserialize)]
pub struct Approval {
    pub from: Address,
    pub asset: Address,
    pub spender: Address,
    #[serde(with = "decimal")]
    pub amount: U256,
    #[serde(with = "decimal")]
    pub nonce: U256,
    #[serde(with = "decimal")]
    pub deadline: U256,
    pub signature: Bytes,
    pub version: String,
}

impl Approval {
    /// For exactly one permit. `nonce` is the payer's next one at the token.
    pub fn new(secret: B256, token: &Domain, permit: &PermitFields, nonce: U256) -> Self {
        let (from, amount, deadline) = (permit.from, U256::from(permit.permitted.amount), permit.deadline);
        let message = Permit { owner: from, spender: PERMIT2, value: amount, nonce, deadline };
        let signature = sign(secret, digest(token.separator, &message));
        Self {
            from,
            asset: token.token,
            spender: PERMIT2,
            amount,
            nonce,
            deadline,
            signature,
            version: "1".into(),
        }
    }
}

impl PermitFields {
    fn permissions(&self) -> TokenPermissions {
        TokenPermissions { token: self.permitted.token, amount: U256::from(self.permitted.amount) }
    }

    fn witness(&self) -> Witness {
        let WitnessFields { to, facilitator, valid_after } = self.witness;
        Witness { to, facilitator, validAfter: valid_after }
    }

    fn digest(&self, chain_id: u64) -> B256 {
        let message = PermitWitnessTransferFrom {
            permitted: self.permissions(),
            spender: self.spender,
            nonce: self.nonce,
            deadline: self.deadline,
            witness: self.witness(),
        };
        digest(
            eip712_domain! { name: "Permit2", chain_id: chain_id, verifying_contract: PERMIT2, }.separator(),
            &message,
        )
    }

    pub fn signed(self, secret: B256, chain_id: u64) -> UptoPayload {
        UptoPayload { signature: sign(secret, self.digest(chain_id)), permit2_authorization: self }
    }
}

impl UptoPayload {
    /// Permit2 lets a payer use a nonce once, whatever else is signed with it.
    pub fn id(&self) -> PaymentId {
        let permit = &self.permit2_authorization;
        PaymentId::of(&[b"permit2", permit.from.as_slice(), &permit.nonce.to_be_bytes::<32>()])
    }

    pub fn is_signed_by_payer(&self, chain_id: u64) -> bool {
        let permit = &self.permit2_authorization;
        signer(&self.signature, permit.digest(chain_id)) == Some(permit.from)
    }

    /// The call to [`PROXY`] that settles it for `amount`.
    pub fn settling(&self, approval: Option<&Approval>, amount: u128) -> Bytes {
        let fields = &self.permit2_authorization;
        let permit = PermitTransferFrom {
            permitted: fields.permissions(),
            nonce: fields.nonce,
            deadline: fields.deadline,
        };
        let (amount, owner, witness, signature) =
            (U256::from(amount), fields.from, fields.witness(), self.signature.clone());
        let approval = approval.and_then(|approval| {
            let parts = Signature::from_raw(&approval.signature).ok()?;
            let (r, s, v) = (parts.r().into(), parts.s().into(), 27 + u8::from(parts.v()));
            Some(SignedApproval { value: approval.amount, deadline: approval.deadline, r, s, v })
        });
        match approval {
            Some(approval) => {
                UptoProxy::settleWithPermitCall { approval, permit, amount, owner, witness, signature }
                    .abi_encode()
            }
            None => UptoProxy::settleCall { permit, amount, owner, witness, signature }.abi_encode(),
        }
        .into()
    }
}
