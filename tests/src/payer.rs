//! EIP-3009 payments, built from the EIPs' text and sharing no code with Tollmesh's own client.

use alloy::consensus::crypto::secp256k1::{recover_signer, sign_message};
use alloy::primitives::{Address, B256, Signature, U256, keccak256};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

use crate::unix_time;

const DOMAIN_TYPE: &str =
    "EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)";
const TRANSFER_TYPE: &str = "TransferWithAuthorization(address from,address to,uint256 value,\
                             uint256 validAfter,uint256 validBefore,bytes32 nonce)";

/// An EVM key.
#[derive(Clone)]
pub struct Payer {
    key: B256,
    address: Address,
}

impl Payer {
    pub fn random() -> Self {
        Self::of(B256::from(rand::random::<[u8; 32]>()))
    }

    /// The reverse of [`Payer::private_key`].
    pub fn from_private_key(key: &str) -> Self {
        Self::of(key.parse().expect("0x and 64 hex digits"))
    }

    fn of(key: B256) -> Self {
        let signature = sign_message(key, B256::ZERO).expect("a key in range");
        Self { key, address: recover_signer(&signature, B256::ZERO).expect("our own signature") }
    }

    /// In EIP-55's spelling.
    pub fn address(&self) -> String {
        self.address.to_checksum(None)
    }

    /// `0x` and 64 hex digits.
    pub fn private_key(&self) -> String {
        self.key.to_string()
    }

    /// Pays the first EVM offer of an x402 v2 challenge.
    pub fn sign(&self, challenge: &Value) -> Payment {
        self.sign_changed(challenge, json!({}))
    }

    /// Like [`Payer::sign`], with the fields in `changes` replacing the authorization's before it is signed.
    pub fn sign_changed(&self, challenge: &Value, changes: Value) -> Payment {
        let mut offers = challenge["accepts"].as_array().expect("a challenge has offers").iter();
        let is_evm = |offer: &&Value| offer["network"].as_str().is_some_and(|id| id.starts_with("eip155:"));
        let offer = offers.find(is_evm).expect("an EVM offer");
        let mut authorization = json!({
            "from": self.address(),
            "to": offer["payTo"],
            "value": offer["amount"],
            "validAfter": (unix_time() - 600).to_string(),
            "validBefore": (unix_time() + offer["maxTimeoutSeconds"].as_u64().expect("a time limit")).to_string(),
            "nonce": B256::from(rand::random::<[u8; 32]>()).to_string(),
        });
        for (field, value) in changes.as_object().expect("changes are an object") {
            authorization[field] = value.clone();
        }
        let digest = digest(offer, &authorization).expect("a well-formed offer and authorization");
        let signature = sign_message(self.key, digest).expect("a key in range");
        let signature = format!("0x{}", hex::encode(signature.as_bytes()));
        Payment(json!({
            "x402Version": 2,
            "resource": challenge["resource"],
            "accepted": offer,
            "payload": {"signature": signature, "authorization": authorization},
        }))
    }
}

/// An x402 payment as JSON, open for tests to change.
#[derive(Clone, Debug)]
pub struct Payment(pub Value);

impl Payment {
    pub fn payer(&self) -> &str {
        self.0["payload"]["authorization"]["from"].as_str().expect("an EVM payment")
    }

    pub fn signature(&self) -> &str {
        self.0["payload"]["signature"].as_str().expect("an EVM payment")
    }

    /// The same signed authorization in x402 v1's envelope, which calls [`crate::NETWORK`] by name.
    #[must_use]
    pub fn as_v1(&self) -> Self {
        Self(
            json!({"x402Version": 1, "scheme": "exact", "network": "base-sepolia", "payload": self.0["payload"]}),
        )
    }

    pub fn header_name(&self) -> &'static str {
        if self.0["x402Version"] == 1 { "x-payment" } else { "payment-signature" }
    }

    pub fn encoded(&self) -> String {
        BASE64_STANDARD.encode(self.0.to_string())
    }
}

/// Who signed `payload` for the token that `offer` names. The offer may be of either x402 version.
pub(crate) fn signer(offer: &Value, payload: &Value) -> Option<Address> {
    let digest = digest(offer, &payload["authorization"])?;
    let bytes = hex::decode(payload["signature"].as_str()?.strip_prefix("0x")?).ok()?;
    recover_signer(&Signature::from_raw(&bytes).ok()?, digest).ok()
}

/// EIP-712's hash of an authorization.
fn digest(offer: &Value, authorization: &Value) -> Option<B256> {
    // Decimal numbers, addresses and the nonce are all encoded as one big-endian word.
    let word = |text: &str| text.parse::<U256>().ok().map(B256::from);
    let chain = match offer["network"].as_str()? {
        "base-sepolia" => "84532",
        id => id.strip_prefix("eip155:")?,
    };
    let domain = [
        keccak256(DOMAIN_TYPE),
        keccak256(offer["extra"]["name"].as_str()?),
        keccak256(offer["extra"]["version"].as_str()?),
        word(chain)?,
        word(offer["asset"].as_str()?)?,
    ];
    let mut transfer = vec![keccak256(TRANSFER_TYPE)];
    for field in ["from", "to", "value", "validAfter", "validBefore", "nonce"] {
        transfer.push(word(authorization[field].as_str()?)?);
    }
    let hash = |words: &[B256]| keccak256(words.iter().flat_map(|word| word.0).collect::<Vec<u8>>());
    Some(keccak256([b"\x19\x01", hash(&domain).as_slice(), hash(&transfer).as_slice()].concat()))
}
