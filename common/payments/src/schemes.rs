//! A payment header in any of the schemes that we take.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::evm::channel::{self, ChannelPayload};
use crate::evm::upto::{self, Approval, UptoPayload};
use crate::network::network_id;
use crate::payload::{DecodeError, Envelope, PaymentPayload, json_of, parse, payment_identifier, unreadable};

/// The payload of a scheme that only x402's version 2 has, with what its envelope said.
pub struct Enveloped<P> {
    /// CAIP-2.
    pub network: String,
    pub payload: P,
    pub identifier: Option<String>,
    pub approval: Option<Approval>,
}

pub enum SchemePayload {
    Exact(Box<PaymentPayload>),
    Upto(Box<Enveloped<UptoPayload>>),
    Channel(Box<Enveloped<ChannelPayload>>),
}

impl SchemePayload {
    pub fn decode(header: &[u8]) -> Result<Self, DecodeError> {
        let json = json_of(header)?;
        let envelope: Envelope<'_> = parse(&json)?;
        let exact = |envelope| PaymentPayload::of(envelope).map(|payload| Self::Exact(Box::new(payload)));
        match envelope.accepted.as_ref().map(|terms| &*terms.scheme) {
            Some(upto::SCHEME) => enveloped(&envelope, &json).map(Self::Upto),
            Some(channel::SCHEME) => enveloped(&envelope, &json).map(Self::Channel),
            _ => exact(envelope).map_err(unreadable),
        }
    }
}

fn enveloped<P: DeserializeOwned>(
    envelope: &Envelope<'_>,
    json: &[u8],
) -> Result<Box<Enveloped<P>>, DecodeError> {
    #[derive(Deserialize)]
    struct Payment<P> {
        payload: P,
    }
    // A client that needs no approval echoes our declaration, whose `info` is not one.
    let approval =
        envelope.extensions.filter(|text| text.get().contains(upto::GAS_SPONSORING)).and_then(|text| {
            let extensions: Value = serde_json::from_str(text.get()).ok()?;
            Approval::deserialize(&extensions[upto::GAS_SPONSORING]["info"]).ok()
        });
    Ok(Box::new(Enveloped {
        network: envelope.accepted.iter().map(|terms| network_id(&terms.network)).collect(),
        payload: parse::<Payment<P>>(json)?.payload,
        identifier: envelope.extensions.and_then(payment_identifier),
        approval,
    }))
}
