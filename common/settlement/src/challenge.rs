//! The 402: a version 2 header and a version 1 body, which between them serve every stock client.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderValue;
use serde::Serialize;
use serde_json::value::RawValue;
use tollmesh_core::money::{Amount, Price};
use tollmesh_core::payment::Asset;
use tollmesh_payments::evm::upto;
use tollmesh_payments::network::{Family, Network};
use tollmesh_payments::wire::{self, Extra, Requirements, Resource};

use crate::scheme::Offer;

/// A longer challenge goes without its extensions, since nginx takes 4 KiB for all of a reply's headers.
const EXTENDED_BYTES_MAX: usize = 3600;

#[derive(Clone, Copy, Debug)]
pub enum Assets<'a> {
    All,
    AllButIcp,
    Only(&'a Asset),
}

/// The schemes that a route takes, of those that a network lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Schemes {
    Exact,
    Channel,
    ExactOrChannel,
    /// Also `upto`, for a metered route whose work takes at most this long.
    All {
        timeout: Duration,
    },
}

/// What the journal knows that changes a challenge.
#[derive(Default)]
pub struct Standing {
    /// What `upto` payments have left unsettled.
    pub unsettled: Vec<(Asset, Amount)>,
    /// For a client whose channel in this asset is out of step: what to add to that offer's `extra`.
    pub correction: Option<(Asset, Extra)>,
}

/// What is for sale.
#[derive(Clone, Copy, Debug)]
pub struct Charge<'a> {
    pub price: Price,
    /// The absolute URL of the route.
    pub resource: &'a str,
    pub description: &'a str,
    /// The challenge's `extensions`, which tell directories how to call the route.
    pub extensions: Option<&'a RawValue>,
    /// Narrows the assets that are offered.
    pub assets: Assets<'a>,
    pub schemes: Schemes,
}

impl Charge<'_> {
    pub(crate) fn is_offered_on(&self, network: &Network) -> bool {
        match self.assets {
            Assets::All => true,
            Assets::AllButIcp => network.family != Family::Icp,
            Assets::Only(asset) => *asset == network.asset,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Challenge {
    /// The value of `PAYMENT-REQUIRED`.
    pub header: HeaderValue,
    /// JSON.
    pub body: Bytes,
}

/// Adds to a settler's `extra` what every offer on this network carries.
pub(crate) fn offer(network: &Network, mut extra: Extra) -> Arc<Offer> {
    if network.family == Family::Evm {
        extra.insert("name".to_owned(), network.token_name.clone().into());
        extra.insert("version".to_owned(), network.token_version.clone().into());
    }
    extra.insert("paymentFlow".to_owned(), "upfront".into());
    Arc::new(Offer { extra, v1: true, v2: true })
}

pub(crate) fn requirements<'a>(
    scheme: &'a str,
    network: &'a Network,
    amount: &'a str,
    extra: &'a Extra,
) -> Requirements<'a> {
    Requirements {
        scheme,
        network: network.id(),
        amount: Some(amount),
        max_amount_required: None,
        asset: &network.asset.token,
        pay_to: &network.pay_to,
        resource: None,
        description: None,
        mime_type: None,
        max_timeout_seconds: wire::PAYMENT_SECONDS,
        extra,
    }
}

impl Challenge {
    pub(crate) fn new(
        accepts: &[Requirements<'_>],
        resource: &Resource<'_>,
        extensions: Option<&RawValue>,
        refusal: Option<&str>,
    ) -> Self {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct V2<'a> {
            x402_version: u8,
            error: &'a str,
            resource: &'a Resource<'a>,
            accepts: &'a [Requirements<'a>],
            #[serde(skip_serializing_if = "Option::is_none")]
            extensions: Option<&'a RawValue>,
        }
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct V1<'a> {
            x402_version: u8,
            error: &'a str,
            code: &'a str,
            accepts: Vec<Requirements<'a>>,
        }

        let error = wire::clip(refusal.unwrap_or("Payment is required"), 320);
        let v1 = accepts.iter().filter_map(|offer| offer.in_v1(resource)).collect();
        let has_upto = accepts.iter().any(|offer| offer.scheme == upto::SCHEME);
        let header = |extensions: Option<&RawValue>| {
            let sponsored = has_upto.then(|| with_gas_sponsoring(extensions));
            wire::to_header(&V2 {
                x402_version: 2,
                error,
                resource,
                accepts,
                extensions: sponsored.as_deref().or(extensions),
            })
        };
        Self {
            header: Some(header(extensions))
                .filter(|it| it.len() <= EXTENDED_BYTES_MAX)
                .unwrap_or_else(|| header(None)),
            body: wire::to_json(&V1 { x402_version: 1, error, code: "payment_required", accepts: v1 }).into(),
        }
    }
}

/// Adds the declaration that lets a payer with no ether approve Permit2.
fn with_gas_sponsoring(extensions: Option<&RawValue>) -> Box<RawValue> {
    let mut all: Extra =
        extensions.and_then(|text| serde_json::from_str(text.get()).ok()).unwrap_or_default();
    all.insert(
        upto::GAS_SPONSORING.to_owned(),
        serde_json::json!({"info": {"version": "1"}, "schema": {"type": "object"}}),
    );
    serde_json::value::to_raw_value(&all).expect("a value can be written")
}
