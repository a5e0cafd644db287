//! Reads a challenge, and picks the offer to pay.

use http::{HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tollmesh_core::money::{Amount, Usd};

use super::error::Error;
use super::payer::Payer;
use super::request::{Receipt, Reply};
use super::scheme::Scheme;
use super::token::Token;
use crate::network::network_id;

use crate::wire::{self, Extra, Terms, clip};

/// A seller cannot keep a payment usable for longer than this.
const PAYMENT_SECONDS_MAX: u64 = 3600;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Challenge {
    x402_version: u8,
    error: Option<String>,
    resource: Option<Box<RawValue>>,
    accepts: Vec<Box<RawValue>>,
    extensions: Option<Box<RawValue>>,
}

impl Challenge {
    fn of(reply: &Reply) -> Option<Self> {
        let header =
            reply.headers.get("payment-required").and_then(|value| wire::from_base64(value.as_bytes()));
        serde_json::from_slice(header.as_deref().unwrap_or(&reply.body)).ok()
    }

    fn quotes(&self, payer: &Payer, scheme: Scheme) -> impl Iterator<Item = Quote> {
        self.accepts.iter().filter_map(move |offer| Quote::of(self, offer, payer, scheme))
    }
}

pub(super) fn has_challenge(reply: &Reply) -> bool {
    Challenge::of(reply).is_some()
}

pub(super) fn stated_refusal(reply: &Reply) -> Option<String> {
    let reason =
        Challenge::of(reply).and_then(|challenge| challenge.error).or_else(|| reply.error_field("error"));
    reason.map(|reason| clip(&reason, 600).to_owned())
}

pub(super) fn refusal(reply: &Reply) -> String {
    stated_refusal(reply).unwrap_or_else(|| "no reason was given".to_owned())
}

/// Each offer of a challenge in one scheme that the client's wallet can pay.
pub(super) fn quotes(reply: &Reply, payer: &Payer, scheme: Scheme) -> Vec<Quote> {
    Challenge::of(reply).map(|challenge| challenge.quotes(payer, scheme).collect()).unwrap_or_default()
}

/// The lowest price that a challenge asks in any of `tokens`, whichever wallet could pay it.
pub(super) fn lowest_price(reply: &Reply, tokens: &[Token]) -> Option<Usd> {
    let price = |offer: &RawValue| {
        let terms: Terms<'_> = serde_json::from_str(offer.get()).ok()?;
        Some(tokens.iter().find(|token| token.is_offered_in(&terms))?.worth(terms.amount()?))
    };
    Challenge::of(reply)?.accepts.iter().filter_map(|offer| price(offer)).min()
}

/// One offer, in a token that we know.
pub(super) struct Quote {
    pub scheme: Scheme,
    pub token: Token,
    pub amount: Amount,
    pub price: Usd,
    pub pay_to: String,
    pub seconds: u64,
    pub extra: Extra,
    version: u8,
    /// As the seller wrote them, to be echoed.
    network: String,
    offer: Box<RawValue>,
    resource: Option<Box<RawValue>>,
    extensions: Option<Box<RawValue>>,
}

impl Quote {
    /// The cheapest offer that the client's wallet can pay, in its own scheme if there is one.
    pub fn choose(reply: &Reply, payer: &Payer) -> Result<Self, Error> {
        let challenge = Challenge::of(reply).filter(|challenge| matches!(challenge.x402_version, 1 | 2));
        let challenge =
            challenge.ok_or_else(|| Error::CannotPay("the 402 holds no x402 challenge".to_owned()))?;
        let cheapest = |scheme| challenge.quotes(payer, scheme).min_by_key(|quote| quote.price);
        cheapest(payer.scheme).or_else(|| cheapest(Scheme::Exact)).ok_or_else(|| {
            let terms = challenge
                .accepts
                .iter()
                .filter_map(|offer| serde_json::from_str::<Terms<'_>>(offer.get()).ok());
            let offers: Vec<_> =
                terms.map(|it| format!("{} on {}", it.asset.unwrap_or_default(), it.network)).collect();
            Error::CannotPay(format!(
                "no offer is in a token that this {} wallet may pay in; the seller takes {}",
                payer.wallet.family(),
                clip(&offers.join(", "), 600)
            ))
        })
    }

    fn of(challenge: &Challenge, offer: &RawValue, payer: &Payer, scheme: Scheme) -> Option<Self> {
        let terms: Terms<'_> = serde_json::from_str(offer.get()).ok()?;
        let (family, network) = (payer.wallet.family(), network_id(&terms.network));
        let is_evm = network.starts_with("eip155:");
        if terms.scheme != scheme.name()
            || (scheme != Scheme::Exact && !is_evm)
            || (scheme == Scheme::Upto && terms.max_timeout_seconds > Some(PAYMENT_SECONDS_MAX))
            || payer.network.as_ref().is_some_and(|only| only != network)
        {
            return None;
        }
        let token =
            payer.tokens.iter().find(|token| token.family == family && token.is_offered_in(&terms))?;
        let (amount, extra) = (terms.amount()?, terms.extra());
        let is_absent_or =
            |key, known: &[&str]| extra.get(key).is_none_or(|it| known.iter().any(|known| it == known));
        if !is_absent_or("paymentFlow", &["authorization", "upfront"])
            || (is_evm
                && !is_absent_or(
                    "assetTransferMethod",
                    &[if scheme == Scheme::Upto { "permit2" } else { "eip3009" }],
                ))
        {
            return None;
        }
        Some(Self {
            scheme,
            token: token.clone(),
            amount,
            price: token.worth(amount),
            pay_to: family.address(terms.pay_to.as_deref()?)?,
            seconds: terms.max_timeout_seconds.unwrap_or(wire::PAYMENT_SECONDS).min(PAYMENT_SECONDS_MAX),
            extra,
            version: challenge.x402_version,
            network: terms.network.to_string(),
            offer: offer.to_owned(),
            resource: challenge.resource.clone(),
            extensions: challenge.extensions.clone(),
        })
    }

    /// Gives the payment a `payment-identifier` if the seller declares that extension, so that it can know a repeat.
    pub fn identify(&mut self) {
        let mut extensions: Value =
            self.extensions.as_ref().and_then(|raw| raw.get().parse().ok()).unwrap_or_default();
        if let Some(info) = extensions.pointer_mut("/payment-identifier/info").and_then(Value::as_object_mut)
        {
            info.insert("id".to_owned(), format!("pay_{}", hex::encode(rand::random::<[u8; 16]>())).into());
            self.extensions = serde_json::value::to_raw_value(&extensions).ok();
        }
    }

    /// `extension` is added to those that are echoed.
    pub fn header(
        &self,
        signed: &impl Serialize,
        extension: Option<(&str, Value)>,
    ) -> (HeaderName, HeaderValue) {
        let (name, mut payment) = match self.version {
            1 => ("x-payment", json!({"x402Version": 1, "scheme": wire::SCHEME, "network": self.network})),
            _ => ("payment-signature", json!({"x402Version": 2, "accepted": self.offer})),
        };
        payment["payload"] = json!(signed);
        for (name, echo) in [("resource", &self.resource), ("extensions", &self.extensions)] {
            if let Some(echo) = echo {
                payment[name] = json!(echo);
            }
        }
        if let Some((name, value)) = extension {
            let mut extensions = payment["extensions"].as_object().cloned().unwrap_or_default();
            extensions.insert(name.to_owned(), value);
            payment["extensions"] = extensions.into();
        }
        let mut value = wire::to_header(&payment);
        value.set_sensitive(true);
        (HeaderName::from_static(name), value)
    }

    pub fn receipt(&self, reply: &Reply, payer: &str) -> Option<Receipt> {
        #[derive(Deserialize)]
        struct Settled {
            success: bool,
            transaction: Option<String>,
            #[serde(default)]
            amount: Value,
        }
        let settled: Settled =
            serde_json::from_slice(&wire::from_base64(reply.receipt_header()?.as_bytes())?).ok()?;
        let used = settled
            .amount
            .as_str()
            .and_then(|text| text.parse().ok())
            .filter(|_| self.scheme == Scheme::Upto);
        let amount = used.map_or(self.amount, Amount::new).min(self.amount);
        settled.success.then(|| Receipt {
            scheme: self.scheme,
            usd: self.token.worth(amount),
            amount,
            network: self.token.network.clone(),
            payer: payer.to_owned(),
            transaction: settled.transaction.filter(|transaction| !transaction.is_empty()),
        })
    }
}
