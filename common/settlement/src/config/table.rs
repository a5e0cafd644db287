//! Checks the values of one table, and names it in their errors.

use std::collections::BTreeMap;
use std::path::PathBuf;

use http::{HeaderMap, HeaderName, HeaderValue};
use tollmesh_payments::evm;
use tollmesh_payments::network::Family;
use url::Url;

use super::file::ConfigError;

#[derive(Clone, PartialEq)]
pub(crate) struct FacilitatorPlan {
    pub url: Url,
    pub headers: HeaderMap,
    pub key_file: Option<PathBuf>,
}

/// A table's name, for its errors.
pub(super) struct Table(pub String);

impl Table {
    pub fn of(name: &str) -> Self {
        Self(format!("payments.{name}"))
    }

    pub fn error(&self, key: &str, message: impl Into<String>) -> ConfigError {
        ConfigError { table: self.0.clone(), key: Some(key.to_owned()), message: message.into() }
    }

    pub fn missing(&self, key: &str, expected: &str) -> ConfigError {
        self.error(key, format!("is missing; expected {expected}"))
    }

    pub fn address(&self, key: &str, family: Family, text: &str) -> Result<String, ConfigError> {
        let expected = family.address_form();
        // The text is not repeated, as it may be a private key that was pasted in the wrong place.
        let address = family.address(text).ok_or_else(|| self.error(key, format!("is not {expected}")))?;
        if family == Family::Evm && evm::fails_checksum(text) {
            return Err(
                self.error(key, format!("is {text:?}, which fails its EIP-55 checksum; is it mistyped?"))
            );
        }
        if ["0x0000000000000000000000000000000000000000", "2vxsx-fae", "aaaaa-aa"].contains(&&*address) {
            return Err(self.error(key, format!("is {address}, which belongs to nobody")));
        }
        Ok(address)
    }

    pub fn url(&self, key: &str, url: &Url) -> Result<Url, ConfigError> {
        match url.scheme() {
            "http" | "https" => Ok(url.clone()),
            other => Err(self.error(key, format!("has the scheme {other:?}; expected an http or https URL"))),
        }
    }

    pub fn facilitator(
        &self,
        url: Option<&Url>,
        headers: &BTreeMap<String, String>,
        key_file: Option<&PathBuf>,
    ) -> Result<Option<FacilitatorPlan>, ConfigError> {
        let Some(url) = url else {
            if headers.is_empty() && key_file.is_none() {
                return Ok(None);
            }
            return Err(self.missing("facilitator_url", "a URL in the same table as its credentials"));
        };
        let mut plan = FacilitatorPlan {
            url: self.url("facilitator_url", url)?,
            headers: HeaderMap::new(),
            key_file: key_file.cloned(),
        };
        for (name, value) in headers {
            let (Ok(name), Ok(mut value)) =
                (HeaderName::try_from(name.trim()), HeaderValue::try_from(value.trim()))
            else {
                return Err(
                    self.error("facilitator_headers", format!("has {name:?}, which is no valid header"))
                );
            };
            value.set_sensitive(true);
            plan.headers.insert(name, value);
        }
        Ok(Some(plan))
    }

    pub fn positive<T: Default + PartialEq>(&self, key: &str, value: T) -> Result<T, ConfigError> {
        if value == T::default() { Err(self.error(key, "is 0; expected more than 0")) } else { Ok(value) }
    }
}
