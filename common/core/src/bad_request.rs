//! Why a caller's request is refused before anything is looked up.

/// No message repeats a header's value or a URL's user info, which may be secrets.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    /// No body, or `{}`: how directories probe for a challenge.
    #[error("target_url is required")]
    Empty,
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("no target lists this method and route")]
    Unlisted,
    #[error("{0}")]
    Closed(String),
    #[error("the body is larger than the limit of {0} bytes")]
    TooLarge(u64),
}

pub(crate) fn invalid(message: impl Into<String>) -> RequestError {
    RequestError::Invalid(message.into())
}

/// A caller's word, made short and plain enough to quote in an error.
pub fn quoted(text: &str) -> String {
    let shown: String = text.chars().take(60).collect();
    format!("{shown:?}{}", if shown.len() < text.len() { "…" } else { "" })
}
