//! Query parameters, as people type them.

use crate::error::ApiError;

/// A query parameter, whatever its name's letter case, trimmed. Two that differ are refused.
pub fn parameter(query: Option<&str>, name: &str) -> Result<Option<String>, ApiError> {
    let pairs = url::form_urlencoded::parse(query.unwrap_or_default().as_bytes());
    let mut values = pairs
        .filter(|(found, _)| found.trim().eq_ignore_ascii_case(name))
        .map(|(_, value)| value.trim().to_owned());
    let first = values.next();
    if values.any(|other| Some(&other) != first.as_ref()) {
        return Err(ApiError::Invalid(format!("{name} is given twice")));
    }
    Ok(first)
}
