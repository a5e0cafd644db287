//! The shop front: what `/` shows to a browser.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::header::VARY;
use http::{HeaderValue, Method};
use maud::{Markup, html};
use parking_lot::Mutex;
use tollmesh_core::money::Usd;

use super::accept::prefers_html;
use super::commands::{fetch, quoted};
use super::layout::{Page, Script};
use super::parts::{copyable, dollars};
use crate::discovery::{Listing, Operation, Publisher};

/// `/openapi.json` has the rest.
const ROUTES_SHOWN_MAX: usize = 200;
const LISTED_FOR: Duration = Duration::from_secs(1);

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::of(&[include_str!("web/dom.js")]));

pub(crate) struct Shop {
    pub publisher: Arc<Publisher>,
    /// The gateway's own products, of which the first two can be turned off.
    pub proxy: Option<&'static Operation>,
    pub sessions: Option<&'static Operation>,
    pub balances: &'static Operation,
    /// Listing routes reads their schemas, so the list is kept for a moment.
    pub listed: Mutex<Option<(Instant, Arc<[Listing]>)>>,
}

/// Answers a browser that asks for `/`, and passes on all else.
pub(crate) async fn front(State(shop): State<Arc<Shop>>, request: Request, next: Next) -> Response {
    if request.uri().path() != "/" {
        return next.run(request).await;
    }
    let mut response = if request.method() == Method::GET && prefers_html(request.headers()) {
        shop.page(&shop.publisher.public_url.for_request(request.headers()))
    } else {
        next.run(request).await
    };
    response.headers_mut().append(VARY, HeaderValue::from_static("Accept"));
    response
}

impl Shop {
    fn routes(&self) -> Arc<[Listing]> {
        let mut listed = self.listed.lock();
        listed.take_if(|(at, _)| at.elapsed() > LISTED_FOR);
        listed
            .get_or_insert_with(|| {
                (Instant::now(), self.publisher.target_listings(ROUTES_SHOWN_MAX + 1).into())
            })
            .1
            .clone()
    }

    fn page(&self, gateway: &str) -> Response {
        let publisher = &self.publisher;
        let routes = self.routes();
        let chains: Vec<_> = publisher.payments.networks().into_iter().map(|network| network.chain).collect();
        let main = html! {
            h1 { "What this gateway sells" }
            p.lead {
                "Pay for each call with x402, on " (chains.join(", ")) ". There is no account to open. "
                "To use the commands below, first make a wallet:"
            }
            (copyable("tollmesh wallet new", "make a wallet"))
            @if !routes.is_empty() {
                h2 { "APIs" }
                ul.products { @for route in routes.iter().take(ROUTES_SHOWN_MAX) { (target_route(gateway, route)) } }
                @if routes.len() > ROUTES_SHOWN_MAX {
                    p { "There are more, which " a href="openapi.json" { "the OpenAPI document" } " lists." }
                }
            }
            h2 { "The gateway's own services" }
            ul.products {
                @if let Some(proxy) = self.proxy.map(|proxy| publisher.listing(proxy)) {
                    (product(&proxy, &fetch(gateway, proxy.prices[1], &Method::GET, "https://example.com"), None))
                }
                @if let Some(sessions) = self.sessions {
                    (product(&publisher.listing(sessions), &format!("tollmesh ws --gateway {}", quoted(gateway)), None))
                }
                (product(
                    &publisher.listing(self.balances),
                    &format!("tollmesh balance buy 1 --gateway {}", quoted(gateway)),
                    Some(("account", "Buy one in this browser")),
                ))
            }
        };
        let toolbar = html! {
            nav.end aria-label="Pages" { a href="account" { "Your balance" } a href="openapi.json" { "OpenAPI" } }
        };
        let is_sandbox = publisher.payments.is_sandbox();
        Page { title: "What is sold", is_sandbox, toolbar, main, script: &SCRIPT }.into_response()
    }
}

fn target_route(gateway: &str, route: &Listing) -> Markup {
    let mut command = fetch(gateway, route.prices[1], &route.method, &route.example);
    command.extend(route.example_body.as_deref().map(|body| format!(" --json {}", quoted(body))));
    let link = format!(".{}", route.example);
    let can_be_opened = route.method == Method::GET && !route.example.contains('{');
    product(route, &command, can_be_opened.then_some((&link[..], "Open in this browser")))
}

fn product(listing: &Listing, command: &str, link: Option<(&str, &str)>) -> Markup {
    let route = format!("{} {}", listing.method, listing.path);
    let price = match listing.prices {
        [_, Usd::ZERO] => "Free".to_owned(),
        [least, most] if least == most => dollars(most),
        [Usd::ZERO, most] => format!("By use, up to {}", dollars(most)),
        [least, most] => format!("{} to {}", dollars(least), dollars(most)),
    };
    html! {
        li.card {
            div.heading { h3 { code { (route) } } strong.price { (price) } }
            p.muted { (listing.summary) }
            (copyable(command, &route))
            @if let Some((address, label)) = link { p { a href=(address) { (label) } } }
        }
    }
}
