//! One route of a target, as its config was read.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::Method;
use serde_json::Value;
use serde_json::value::RawValue;

use super::pattern::Pattern;
use super::price::Pricing;
use super::reuse::Reuse;
use crate::metering::{Metering, ModelApi};
use crate::money::Usd;

pub struct Route {
    /// `None` for `method = "*"`.
    pub method: Option<Method>,
    pub pattern: Pattern,
    pub pricing: Pricing,
    /// With one, its price is only the ceiling of what a call is charged.
    pub metering: Option<Metering>,
    pub ttl: Duration,
    pub timeout: Duration,
    /// `None` if each call's method decides.
    pub safe: Option<bool>,
    pub idempotent: bool,
    /// Who gets its replies, if the operator has said.
    pub reuse: Option<Reuse>,
    /// Why it cannot be served, if that is known in advance.
    pub closed: Option<String>,
    /// The members of its JSON body that are made each payer's own.
    pub payer_fields: Vec<String>,
    pub docs: RouteDocs,
}

/// What directories and agents are told of a route.
#[derive(Default)]
pub struct RouteDocs {
    pub description: Option<String>,
    /// A JSON Schema of its body, or of its query if its method has none.
    pub input: Option<Value>,
    pub imported: ImportedDocs,
    /// Of its challenge, once one was made.
    pub extensions: OnceLock<Option<Box<RawValue>>>,
}

/// What an OpenAPI file says of a route.
#[derive(Clone, Default)]
pub struct ImportedDocs {
    pub query: Option<Schema>,
    /// With its media type.
    pub body: Option<(String, Schema)>,
    pub reply: Option<Schema>,
}

/// A JSON Schema as text, which takes a fraction of a tree's memory.
#[derive(Clone)]
pub struct Schema(Arc<str>);

impl Schema {
    pub fn of(value: &Value) -> Self {
        Self(value.to_string().into())
    }

    /// One that is nested too deeply to read back allows anything.
    pub fn value(&self) -> Value {
        serde_json::from_str(&self.0).unwrap_or_else(|_| Value::Object(Default::default()))
    }
}

impl Route {
    /// `TRACE` would echo the target's credential, and `CONNECT` is no call to an API, so `*` takes neither. Nor does it
    /// take `get`, which some servers read as `GET`.
    pub(super) fn takes(&self, method: &Method) -> bool {
        let is_ordinary = || {
            !matches!(*method, Method::TRACE | Method::CONNECT)
                && !method.as_str().contains(char::is_lowercase)
        };
        self.method.as_ref().map_or_else(is_ordinary, |own| own == method)
    }

    pub fn method_name(&self) -> &str {
        self.method.as_ref().map_or("*", Method::as_str)
    }

    /// Whether a call may be sent again if its reply is lost.
    pub fn is_safe(&self, method: &Method) -> bool {
        self.safe.unwrap_or_else(|| method.is_safe())
    }

    /// The API that it speaks, if it is metered by tokens.
    pub fn model_api(&self) -> Option<ModelApi> {
        match self.metering {
            Some(Metering::Tokens(api, _)) => Some(api),
            _ => None,
        }
    }

    /// Whether some call could cost more here than on `other`. Meters cannot be compared, so any other one might.
    pub(super) fn may_cost_more_than(&self, other: &Self) -> bool {
        self.pricing.may_exceed(&other.pricing)
            || (self.metering != other.metering && self.pricing != Pricing::Fixed(Usd::ZERO))
    }

    /// Whether each call is sent as it came, and charged.
    pub fn is_unshared(&self) -> bool {
        self.reuse == Some(Reuse::None)
    }

    /// Whether its bodies pass through as they come. An idempotent route's cannot, since they may be sent again.
    pub fn is_relayed(&self) -> bool {
        self.is_unshared() && !self.idempotent
    }
}
