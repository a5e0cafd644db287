//! An `exact` payment as the caller sent it: decoded and given an id, but not yet verified.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{PaymentId, Refusal};
use tollmesh_core::time::Timestamp;

#[cfg(feature = "evm")]
use crate::evm;
#[cfg(feature = "icp")]
use crate::icp;
use crate::network::{Family, Network, network_id};
#[cfg(feature = "solana")]
use crate::solana;
use crate::wire::{self, Payload, Terms};

/// Room for a signature that deploys a passkey wallet, several times over.
const HEADER_BYTES_MAX: usize = 32 * 1024;

/// Why a payment header is no payment at all.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct DecodeError(pub String);

/// What the payer signed. It serialises as a `payload` that holds only what we read, so that a
/// facilitator cannot be made to settle anything but the payment that we named.
#[derive(Clone, Serialize)]
#[serde(untagged)]
pub enum SignedTransfer {
    #[cfg(feature = "evm")]
    Evm(evm::Authorization),
    #[cfg(feature = "solana")]
    Solana(solana::Transfer),
    #[cfg(feature = "icp")]
    Icp(icp::Authorization),
}

impl SignedTransfer {
    pub fn parse(payload: &Payload<'_>) -> Result<Self, String> {
        match (&payload.authorization, payload.transaction) {
            #[cfg(feature = "icp")]
            (Some(fields), _) if fields.expires_at.is_some() => {
                icp::Authorization::parse(fields, payload.signature).map(Self::Icp)
            }
            #[cfg(feature = "evm")]
            (Some(fields), _) => evm::Authorization::parse(fields, payload.signature).map(Self::Evm),
            #[cfg(feature = "solana")]
            (None, Some(transaction)) => solana::Transfer::parse(transaction).map(Self::Solana),
            _ => Err("payload has neither an authorization nor a transaction".to_owned()),
        }
    }

    pub fn family(&self) -> Family {
        match self {
            #[cfg(feature = "evm")]
            Self::Evm(_) => Family::Evm,
            #[cfg(feature = "solana")]
            Self::Solana(_) => Family::Solana,
            #[cfg(feature = "icp")]
            Self::Icp(_) => Family::Icp,
        }
    }

    /// The network is left out, since it is only a label beside the signature: relabelling a
    /// payment must not make it a new one.
    pub fn id(&self) -> PaymentId {
        match self {
            #[cfg(feature = "evm")]
            Self::Evm(authorization) => authorization.id(),
            #[cfg(feature = "solana")]
            Self::Solana(transfer) => transfer.id(),
            #[cfg(feature = "icp")]
            Self::Icp(authorization) => authorization.id(),
        }
    }

    /// Checks, whoever settles, that this pays exactly `amount` to `pay_to`. Returns the payer.
    pub fn check(&self, network: &Network, pay_to: &str, amount: Amount) -> Result<String, Refusal> {
        match self {
            #[cfg(feature = "evm")]
            Self::Evm(authorization) => authorization.check(pay_to, amount),
            #[cfg(feature = "solana")]
            Self::Solana(transfer) => transfer.check(&network.asset.token, network.decimals, pay_to, amount),
            #[cfg(feature = "icp")]
            Self::Icp(authorization) => authorization.check(pay_to, amount),
        }
    }

    /// What it says that it transfers. No signature is checked.
    pub fn amount(&self) -> Option<Amount> {
        match self {
            #[cfg(feature = "evm")]
            Self::Evm(authorization) => authorization.value.try_into().ok().map(Amount::new),
            #[cfg(feature = "solana")]
            Self::Solana(transfer) => Some(Amount::new(transfer.effects().ok()?.amount.into())),
            #[cfg(feature = "icp")]
            Self::Icp(authorization) => authorization.amount(),
        }
    }

    /// The payer that the payload names, in its canonical spelling. No signature is checked.
    pub fn claimed_payer(&self) -> Option<String> {
        match self {
            #[cfg(feature = "evm")]
            Self::Evm(authorization) => Some(authorization.from.to_checksum(None)),
            #[cfg(feature = "solana")]
            Self::Solana(transfer) => Some(transfer.effects().ok()?.authority.to_string()),
            #[cfg(feature = "icp")]
            Self::Icp(authorization) => Some(authorization.payer().to_text()),
        }
    }

    /// Checks the validity window against our own clock. Only a chain knows a Solana blockhash's age.
    pub fn check_time(&self, now: Timestamp) -> Result<(), Refusal> {
        match self {
            #[cfg(feature = "evm")]
            Self::Evm(authorization) => authorization.check_time(now.seconds(), now.seconds()),
            #[cfg(feature = "solana")]
            Self::Solana(_) => Ok(()),
            #[cfg(feature = "icp")]
            Self::Icp(authorization) => authorization.check_time(now),
        }
    }

    /// When it can no longer be settled. A Solana blockhash does not say.
    pub fn expires(&self) -> Option<Timestamp> {
        match self {
            #[cfg(feature = "evm")]
            Self::Evm(authorization) => Some(authorization.expires()),
            #[cfg(feature = "solana")]
            Self::Solana(_) => None,
            #[cfg(feature = "icp")]
            Self::Icp(authorization) => Some(authorization.expires()),
        }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Envelope<'a> {
    x402_version: u8,
    #[serde(borrow)]
    pub(crate) accepted: Option<Terms<'a>>,
    #[serde(borrow, default)]
    scheme: Cow<'a, str>,
    #[serde(borrow, default)]
    network: Cow<'a, str>,
    #[serde(borrow)]
    payload: Payload<'a>,
    #[serde(borrow)]
    pub(crate) extensions: Option<&'a RawValue>,
}

#[derive(Clone)]
pub struct PaymentPayload {
    id: PaymentId,
    version: u8,
    scheme: String,
    network: String,
    asset: Option<String>,
    pub signed: SignedTransfer,
    /// The payer that it names, in its canonical spelling. No signature is checked.
    pub claimed_payer: Option<String>,
    pub echoes_bazaar: bool,
    /// From the `payment-identifier` extension: the same in each payment that a client signs for one call.
    pub identifier: Option<String>,
}

impl PaymentPayload {
    pub fn decode(header: &[u8]) -> Result<Self, DecodeError> {
        Self::of(parse(&json_of(header)?)?).map_err(unreadable)
    }

    pub fn of(envelope: Envelope<'_>) -> Result<Self, String> {
        let Envelope { x402_version: version, accepted, scheme, network, payload, extensions } = envelope;
        let terms = match (version, accepted) {
            (1, _) => Terms { scheme, network, ..Terms::default() },
            (2, Some(accepted)) => accepted,
            (2, None) => return Err("accepted is missing".to_owned()),
            (other, _) => return Err(format!("x402Version is {other}; expected 1 or 2")),
        };
        if terms.scheme.is_empty() || terms.network.is_empty() {
            return Err("its scheme or its network is missing".to_owned());
        }
        let signed = SignedTransfer::parse(&payload)?;
        Ok(Self {
            id: signed.id(),
            version,
            network: network_id(&terms.network).to_owned(),
            scheme: terms.scheme.into_owned(),
            asset: terms.asset,
            claimed_payer: signed.claimed_payer(),
            signed,
            identifier: extensions.and_then(payment_identifier),
            echoes_bazaar: extensions.is_some_and(|extensions| extensions.get().contains("\"bazaar\"")),
        })
    }

    pub fn id(&self) -> PaymentId {
        self.id
    }

    /// The x402 version, 1 or 2.
    pub fn version(&self) -> u8 {
        self.version
    }

    pub fn is_for(&self, network: &Network) -> bool {
        self.network == network.id() && self.signed.family() == network.family
    }

    pub fn scheme(&self) -> &str {
        &self.scheme
    }

    /// The CAIP-2 id of the network, in either version.
    pub fn network(&self) -> &str {
        &self.network
    }

    /// Checks that the payer meant this network and its token.
    pub fn check_labels(&self, network: &Network) -> Result<(), Refusal> {
        if !self.is_for(network) {
            return Err(self.network_not_accepted());
        }
        match &self.asset {
            Some(asset) if !network.family.names_token(asset, &network.asset.token, network.id()) => {
                Err(format!("the payment is in another asset than {}", network.asset.token).into())
            }
            _ => Ok(()),
        }
    }

    pub fn network_not_accepted(&self) -> Refusal {
        format!("the network {:?} is not accepted here", wire::clip(&self.network, 80)).into()
    }
}

pub(crate) fn json_of(header: &[u8]) -> Result<Vec<u8>, DecodeError> {
    if header.len() > HEADER_BYTES_MAX {
        return Err(DecodeError(format!("the payment header is longer than {HEADER_BYTES_MAX} bytes")));
    }
    wire::from_base64(header).ok_or_else(|| DecodeError("the payment header is not base64".to_owned()))
}

pub(crate) fn parse<'a, T: Deserialize<'a>>(json: &'a [u8]) -> Result<T, DecodeError> {
    let no_payment = |why: String| {
        DecodeError(format!("the payment header is no x402 payment: {}", wire::clip(&why, 160)))
    };
    let text = str::from_utf8(json).map_err(|error| no_payment(error.to_string()))?;
    serde_json::from_str(text).map_err(|error| no_payment(error.to_string()))
}

pub(crate) fn unreadable(reason: String) -> DecodeError {
    DecodeError(format!("the payment cannot be read: {reason}"))
}

pub(crate) fn payment_identifier(extensions: &RawValue) -> Option<String> {
    let text = Some(extensions.get()).filter(|text| text.contains("\"payment-identifier\""))?;
    let extensions: serde_json::Value = serde_json::from_str(text).ok()?;
    extensions["payment-identifier"]["info"]["id"].as_str().filter(|id| !id.is_empty()).map(str::to_owned)
}

/// A payment can move money, so it never reaches a log.
impl fmt::Debug for PaymentPayload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PaymentPayload").field("id", &self.id).finish_non_exhaustive()
    }
}
