//! The paywall: what a browser sees when it navigates to a challenge.

use std::sync::LazyLock;

use axum::response::{IntoResponse, Response};
use http::header::LOCATION;
use http::{HeaderName, HeaderValue, Method, Request, StatusCode};
use maud::{Markup, html};
use serde::Deserialize;
use serde_json::Value;
use tollmesh_core::money::{Amount, Usd};
use tollmesh_payments::wire;
use tollmesh_settlement::PaymentService;

use super::accept::prefers_html;
use super::layout::{Page, Script};
use super::parts::dollars;
use super::play_money;

const PAYMENT_REQUIRED: HeaderName = HeaderName::from_static("payment-required");
const SHOW_REDIRECT: HeaderName = HeaderName::from_static("x-tollmesh-show-redirect");

static SCRIPT: LazyLock<Script> = LazyLock::new(|| {
    Script::of(&[include_str!("web/dom.js"), include_str!("web/pay.js"), include_str!("web/paywall.js")])
});

/// What a browser wants done with a challenge or a redirect, if its request ends in one.
pub(crate) enum BrowserCall {
    Navigation,
    /// One of our pages asks for a payment from the play wallet with this key.
    PlayMoney(HeaderValue),
    /// The paywall's own paid call. A script cannot read a redirect, so that becomes a 200 with its `Location`.
    Purchase,
}

impl BrowserCall {
    /// A page can repeat only a GET, since it does not have the body of the request that led to it.
    pub fn of<B>(request: &mut Request<B>, is_sandbox: bool) -> Option<Self> {
        if is_sandbox && let Some(key) = request.headers_mut().remove(play_money::WALLET) {
            return Some(Self::PlayMoney(key));
        }
        if request.headers_mut().remove(SHOW_REDIRECT).is_some() {
            return Some(Self::Purchase);
        }
        (request.method() == Method::GET && prefers_html(request.headers())).then_some(Self::Navigation)
    }

    /// Leaves every other response as it is.
    pub fn answer(self, mut response: Response, payments: &PaymentService) -> Response {
        if matches!(self, Self::Purchase)
            && response.status().is_redirection()
            && response.headers().contains_key(LOCATION)
        {
            *response.status_mut() = StatusCode::OK;
        }
        let header = response.headers().get(PAYMENT_REQUIRED).cloned();
        let header = header.filter(|_| response.status() == StatusCode::PAYMENT_REQUIRED);
        let Some((challenge, header)) = header.as_ref().and_then(Challenge::decode).zip(header) else {
            return response;
        };
        match self {
            Self::Navigation => {
                let page = page(&challenge, header.to_str().unwrap_or_default(), payments);
                (StatusCode::PAYMENT_REQUIRED, [(PAYMENT_REQUIRED, header)], page).into_response()
            }
            Self::Purchase => response,
            Self::PlayMoney(key) => {
                let payment = challenge.exact_offers().find_map(|offer| play_money::sign(offer, &key));
                response.headers_mut().extend(payment.map(|payment| (play_money::PAYMENT, payment)));
                response
            }
        }
    }
}

#[derive(Deserialize)]
struct Challenge {
    resource: Resource,
    accepts: Vec<Value>,
}

#[derive(Deserialize)]
struct Resource {
    url: String,
    description: String,
}

impl Challenge {
    fn decode(header: &HeaderValue) -> Option<Self> {
        serde_json::from_slice(&wire::from_base64(header.as_bytes())?).ok()
    }

    fn exact_offers(&self) -> impl Iterator<Item = &Value> {
        self.accepts.iter().filter(|offer| offer["scheme"] == wire::SCHEME)
    }
}

struct Offer {
    chain: String,
    pay_to: String,
    usd: Usd,
    /// Only these can be paid from a browser.
    is_evm: bool,
}

fn page(challenge: &Challenge, encoded: &str, payments: &PaymentService) -> Response {
    let networks = payments.networks();
    let offers = challenge.exact_offers().filter_map(|offer| {
        let network = networks.iter().find(|network| {
            offer["network"] == network.asset.network && offer["asset"] == network.asset.token
        })?;
        let usd = network.rate.usd(Amount::new(offer["amount"].as_str()?.parse().ok()?))?;
        let is_evm = network.family == "evm";
        Some(Offer { chain: network.chain.clone(), pay_to: network.address.clone(), usd, is_evm })
    });
    let (payable, others): (Vec<_>, Vec<_>) = offers.partition(|offer| offer.is_evm);
    let shown = if payable.is_empty() { &others } else { &payable };
    let (least, most) =
        (shown.iter().map(|offer| offer.usd).min(), shown.iter().map(|offer| offer.usd).max());
    let main = html! {
        section #checkout .card.checkout data-challenge=(encoded) data-price=[most.filter(|_| least == most).map(dollars)] {
            h1 { "Payment required" }
            p.amount { @if least != most { "Up to " } (dollars(most.unwrap_or_default())) }
            p { (challenge.resource.description) }
            p.muted { code { (challenge.resource.url) } }
            dl.facts { @for offer in shown {
                div { dt { (dollars(offer.usd)) " on " (offer.chain) ", to" } dd { code { (offer.pay_to) } } }
            } }
            @if payable.is_empty() {
                p.note.warn { "This page can pay only on EVM networks, and none is offered. Use an x402 client, such as " code { "tollmesh fetch" } "." }
            } @else {
                (wallet_buttons())
            }
            p #message .note role="alert" {}
            button #retry .primary hidden { "Try again with the same payment" }
        }
        section #result .card hidden {
            h1 tabindex="-1" {}
            p #receipt .muted {}
            div #reply {}
            p { a #save hidden { "Save the reply" } }
        }
    };
    let is_sandbox = payments.is_sandbox();
    Page { title: "Payment required", is_sandbox, toolbar: html! {}, main, script: &SCRIPT }.into_response()
}

/// The script adds a button for each wallet that it finds.
pub(super) fn wallet_buttons() -> Markup {
    html! {
        div #wallets .actions {}
        p #no-wallet .muted {
            "No browser wallet was found. Install one, such as MetaMask or Coinbase Wallet, and reload this page."
        }
    }
}
