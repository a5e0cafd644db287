//! Reading the small JSON bodies of the routes for nodes and keys.

use serde_json::{Map, Number, Value};
use tollmesh_core::bad_request::quoted;

use crate::error::ApiError;

pub const BODY_BYTES_MAX: u64 = 64 * 1024;

/// An object's fields, by their trimmed and lower-cased names. `null` and `""` count as absent.
pub struct Fields(Map<String, Value>);

pub fn invalid(name: &str, message: &str) -> ApiError {
    ApiError::Invalid(format!("{name} {message}"))
}

impl Fields {
    /// No body reads as `{}`.
    pub fn parse(body: &[u8]) -> Result<Self, ApiError> {
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii();
        let written: Map<String, Value> = serde_json::from_slice(if body.is_empty() { b"{}" } else { body })
            .map_err(|error| invalid("the body", &format!("is not a JSON object: {error}")))?;
        let mut fields = Map::new();
        for (name, value) in written {
            let name = name.trim().to_ascii_lowercase();
            if fields.insert(name.clone(), value).is_some() {
                return Err(invalid(&format!("{name:.60}"), "is given twice"));
            }
        }
        Ok(Self(fields))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, name: &str) -> Option<&Value> {
        self.0
            .get(name)
            .filter(|value| !value.is_null() && value.as_str().is_none_or(|text| !text.trim().is_empty()))
    }

    pub fn text(&self, name: &str, characters_max: usize) -> Result<Option<&str>, ApiError> {
        let Some(value) = self.get(name) else { return Ok(None) };
        let text = value.as_str().ok_or_else(|| invalid(name, "must be a string"))?.trim();
        if text.chars().count() > characters_max {
            return Err(invalid(name, &format!("is longer than {characters_max} characters")));
        }
        Ok(Some(text))
    }

    /// A number may come in quotes.
    pub fn number(&self, name: &str) -> Result<Option<Number>, ApiError> {
        let Some(value) = self.get(name) else { return Ok(None) };
        let number = value.as_number().cloned().or_else(|| value.as_str()?.trim().parse().ok());
        let number = number.filter(|number| number.as_f64().is_some_and(|number| number >= 0.0));
        number.map(Some).ok_or_else(|| invalid(name, "must be a number, 0 or more"))
    }

    /// For a body in which a misspelt field must not pass for an absent one.
    pub fn allow_only(&self, names: &[&str]) -> Result<(), ApiError> {
        match self.0.keys().find(|name| !names.contains(&name.as_str())) {
            Some(name) => {
                Err(invalid(&quoted(name), &format!("is not one of the fields {}", names.join(", "))))
            }
            None => Ok(()),
        }
    }

    pub fn require(&self, names: &[&str]) -> Result<(), ApiError> {
        let missing: Vec<&str> = names.iter().copied().filter(|name| self.get(name).is_none()).collect();
        match missing.len() {
            0 => Ok(()),
            1 => Err(invalid(missing[0], "is required")),
            _ => Err(invalid(&missing.join(", "), "are required")),
        }
    }
}
