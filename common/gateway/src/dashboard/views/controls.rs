//! The links and buttons that several views have.

use maud::{Markup, html};
use serde_json::Value;
use url::form_urlencoded::byte_serialize;

use crate::admin::AdminState;

/// The most rows of one table.
pub(super) const ROWS_MAX: usize = 200;

/// A button that posts to an admin route.
pub(super) struct Action<'a> {
    pub label: &'a str,
    /// Below `/dashboard/admin/`.
    pub route: &'a str,
    pub body: Value,
    /// What is asked first. Whatever moves money, or cannot be undone, has one.
    pub question: Option<String>,
}

impl maud::Render for Action<'_> {
    fn render(&self) -> Markup {
        html! { button data-action=(self.route) data-body=(self.body.to_string()) data-question=[&self.question] { (self.label) } }
    }
}

pub(super) fn search_address(text: &str) -> String {
    format!("#/search?q={}", byte_serialize(text.as_bytes()).collect::<String>())
}

/// A payer or a run, as a link to its view.
pub(super) fn found(text: &str) -> Markup {
    html! { a href=(search_address(text)) { code { (text) } } }
}

/// Writes a network's id as its chain's name, such as `Base`.
pub(super) fn chain_namer(admin: &AdminState) -> impl Fn(&str) -> Markup + use<> {
    let networks = admin.payments.networks();
    move |id| {
        let network = networks.iter().find(|network| network.asset.network == id);
        html! { span title=(id) { (network.map_or(id, |network| network.chain.as_str())) } }
    }
}

pub(super) fn badge(text: &str, tone: &str) -> Markup {
    html! { span class={ "badge " (tone) } { (text) } }
}

/// Says so if a table has left rows out.
pub(super) fn rest(count: usize, command: &str) -> Markup {
    html! {
        @if count > ROWS_MAX { p.muted { "There are " (count - ROWS_MAX) " more, which " code { (command) } " lists." } }
    }
}
