//! What a route costs.

use url::form_urlencoded;

use crate::bad_request::RequestError;
use crate::money::Usd;

#[derive(PartialEq, Eq)]
pub enum Pricing {
    /// Zero makes the route free.
    Fixed(Usd),
    /// The caller names it in a query parameter. `min` is above zero.
    Parameter { name: String, min: Usd, max: Usd },
}

/// How many of a query's or a form's names any server might read as `name`.
pub(crate) fn names(pairs: &[u8], name: &str) -> usize {
    let pairs = pairs.split(|byte| *byte == b';').flat_map(form_urlencoded::parse);
    // PHP reads a dot in a name as an underscore, and ends a name at `[` or at a NUL.
    let plain = |text: &str| text.split(['[', '\0']).next().unwrap_or_default().trim().replace('.', "_");
    let name = plain(name);
    pairs.filter(|(given, _)| plain(given).eq_ignore_ascii_case(&name)).count()
}

impl Pricing {
    /// Whether some call could cost more under this pricing than under `other`.
    pub(super) fn may_exceed(&self, other: &Self) -> bool {
        let (Self::Fixed(most) | Self::Parameter { max: most, .. }) = self;
        let (Self::Fixed(least) | Self::Parameter { min: least, .. }) = other;
        self != other && most > least
    }

    pub(crate) fn of(&self, query: &str) -> Result<Usd, RequestError> {
        let (name, min, max) = match self {
            Self::Fixed(price) => return Ok(*price),
            Self::Parameter { name, min, max } => (name, *min, *max),
        };
        // The upstream reads the query too, and must not find another amount in it.
        if names(query.as_bytes(), name) > 1 {
            return Err(RequestError::Invalid(format!("{name} is given twice")));
        }
        let given = form_urlencoded::parse(query.as_bytes()).find(|(given, _)| given == name);
        let price = given.and_then(|(_, value)| value.parse().ok()).filter(|usd| (min..=max).contains(usd));
        price.ok_or_else(|| RequestError::Invalid(format!("{name} must be an amount from {min} to {max}")))
    }
}
