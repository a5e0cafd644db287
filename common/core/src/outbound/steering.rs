//! A caller's say in which node runs its request.

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use super::{Outbound, headers};
use crate::bad_request::{RequestError, invalid, quoted};

const LIST_MAX: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Trust {
    /// The gateway itself, or a node that its operator marked trusted.
    Trusted,
    Any,
    /// Any node, so long as it carries only ciphertext. It is last because request keys hold these numbers.
    Sealed,
}

impl Trust {
    /// The one that shows an untrusted node less.
    #[must_use]
    pub fn stricter(self, other: Self) -> Self {
        if self == Self::Any || other == Self::Trusted { other } else { self }
    }
}

/// The lists are lower-cased and sorted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Steering {
    pub domains: Vec<String>,
    pub excluded: Vec<String>,
    pub regions: Vec<String>,
    pub trust: Option<Trust>,
    /// Whether the request has a scope, whose replies are its holder's own.
    pub has_scope: bool,
}

impl Steering {
    pub const HEADERS: [&str; 4] = ["x-node-domain", "x-node-exclude", "x-node-region", "x-node-trust"];

    /// `values` are those of [`Self::HEADERS`], in that order.
    pub fn parse(values: [Option<&str>; 4]) -> Result<Self, RequestError> {
        let list = |index: usize| list(Self::HEADERS[index], values[index]);
        let trust = match values[3].map(str::trim) {
            None | Some("") => None,
            Some(word) if word.eq_ignore_ascii_case("trusted") => Some(Trust::Trusted),
            Some(word) if word.eq_ignore_ascii_case("sealed") => Some(Trust::Sealed),
            Some(word) if word.eq_ignore_ascii_case("any") => Some(Trust::Any),
            Some(word) => {
                return Err(invalid(format!(
                    "x-node-trust is {}; expected trusted, sealed or any",
                    quoted(word)
                )));
            }
        };
        Ok(Self { domains: list(0)?, excluded: list(1)?, regions: list(2)?, trust, has_scope: false })
    }

    /// Whether it names its nodes, so that its request may run nowhere else.
    pub fn is_bound(&self) -> bool {
        !self.domains.is_empty()
    }

    /// Which nodes may see `outbound`. `otherwise` is the operator's choice for what looks harmless.
    pub fn trust_for(&self, outbound: &Outbound, otherwise: Trust) -> Trust {
        match self.trust {
            Some(trust) => trust,
            None if self.is_bound() => Trust::Any,
            None if self.has_scope || is_sensitive(outbound) => Trust::Trusted,
            None => otherwise,
        }
    }
}

fn list(header: &str, text: Option<&str>) -> Result<Vec<String>, RequestError> {
    let Some(text) = text else { return Ok(Vec::new()) };
    let items = text.split(',').map(|item| item.trim().trim_end_matches('.')).filter(|item| !item.is_empty());
    let mut items: Vec<String> = items.take(LIST_MAX + 1).map(str::to_lowercase).collect();
    if items.len() > LIST_MAX {
        return Err(invalid(format!("{header} lists more than {LIST_MAX} names")));
    }
    items.sort_unstable();
    items.dedup();
    Ok(items)
}

/// A URL's user info has become an `authorization` header by now.
fn is_sensitive(outbound: &Outbound) -> bool {
    let names_a_secret = |pair: &str| {
        let name = pair.split('=').next().unwrap_or_default();
        let name = percent_decode_str(name).decode_utf8_lossy().to_ascii_lowercase();
        ["auth", "key", "token", "secret", "sig", "password"].iter().any(|word| name.contains(word))
    };
    !outbound.is_safe()
        || outbound.headers.iter().any(|(name, _)| !headers::is_plain(name))
        || outbound.target.path.query().is_some_and(|query| query.split(['&', ';']).any(names_a_secret))
}
