//! The document around every page, and the policy under which it runs.

use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use sha2::{Digest, Sha256};

const STYLE: &str = include_str!("web/style.css");

/// A page's script, with a policy that lets nothing else run.
pub(crate) struct Script {
    text: String,
    policy: String,
}

impl Script {
    /// Joins modules into one, each after those that it imports. So an import takes one line and renames nothing,
    /// and no two modules of a page declare the same name.
    ///
    /// The script is inline because on a target's own host every path is the target's.
    pub fn of(modules: &[&str]) -> Self {
        let lines =
            modules.iter().flat_map(|module| module.lines()).filter(|line| !line.starts_with("import "));
        let text = lines.collect::<Vec<_>>().join("\n");
        // A browser hashes what it has parsed, in which every line ends in a line feed alone.
        let [script, style] =
            [&text, &STYLE.replace('\r', "")].map(|text| BASE64_STANDARD.encode(Sha256::digest(text)));
        let policy = format!(
            "default-src 'none'; script-src 'sha256-{script}'; style-src 'sha256-{style}'; connect-src 'self'; \
             img-src data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
        );
        Self { text, policy }
    }
}

pub(crate) struct Page<'a> {
    pub title: &'a str,
    /// Whether the gateway takes play money.
    pub is_sandbox: bool,
    /// What follows the name in the bar at the top.
    pub toolbar: Markup,
    pub main: Markup,
    pub script: &'a Script,
}

impl IntoResponse for Page<'_> {
    fn into_response(self) -> Response {
        let document = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (self.title) " · Tollmesh" }
                    link rel="icon" href="data:,";
                    style { (PreEscaped(STYLE)) }
                }
                body data-sandbox[self.is_sandbox] {
                    header {
                        div.bar {
                            span.brand { "Tollmesh" }
                            @if self.is_sandbox { span.badge.warn { "Play money" } }
                            (self.toolbar)
                        }
                    }
                    main {
                        noscript { p.note.warn { "This page's buttons need JavaScript." } }
                        div #stale .note.bad hidden { span #stale-reason role="alert" {} " " span #stale-age {} }
                        (self.main)
                    }
                    dialog #confirm aria-labelledby="question" {
                        p #question {}
                        div.actions {
                            button #cancel autofocus { "Cancel" }
                            button #proceed .primary { "Confirm" }
                        }
                    }
                    script type="module" { (PreEscaped(&self.script.text)) }
                }
            }
        };
        let headers = [(CONTENT_SECURITY_POLICY, &self.script.policy[..]), (REFERRER_POLICY, "same-origin")];
        (headers, fragment(document)).into_response()
    }
}

/// HTML that no cache may keep.
pub(crate) fn fragment(markup: Markup) -> Response {
    let headers = [
        (CONTENT_TYPE, "text/html; charset=utf-8"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-store"),
    ];
    (headers, markup.into_string()).into_response()
}
