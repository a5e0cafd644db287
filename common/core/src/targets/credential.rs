//! The secret with which a gateway calls a target.

use http::{HeaderName, HeaderValue};

use super::redact::Redactor;

pub struct Credential {
    pub secret: String,
    pub location: CredentialLocation,
    /// Masks it in replies.
    pub redactor: Redactor,
}

pub enum CredentialLocation {
    Header(HeaderName, HeaderValue),
    /// A query parameter's name.
    Query(String),
}
