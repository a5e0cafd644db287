//! One route, as it is described to the public.

use std::sync::{LazyLock, OnceLock};

use http::Method;
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::Value;
use serde_json::value::RawValue;
use tollmesh_core::money::Price;
use tollmesh_core::session::SessionsConfig;
use tollmesh_core::targets::Schema;
use url::form_urlencoded;

/// The type of a `static` beside a route's handler.
pub type LazyOperation = LazyLock<Operation>;

/// The least and the most that a call costs, as the config is now.
type Cost = Box<dyn Fn(&SessionsConfig) -> [Price; 2] + Send + Sync>;

/// What a balance's key is to a route.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Key {
    Unused,
    Pays,
    Required,
}

pub(super) enum Success {
    Json(Value),
    Upgrade,
    /// Whatever a target answers, with the schema of its JSON if that is known.
    Upstreams(Option<Schema>),
}

pub struct Operation {
    pub(super) method: Method,
    /// With parameters in braces.
    pub(super) path: String,
    pub(super) summary: String,
    pub(super) cost: Option<Cost>,
    pub(super) key: Key,
    /// JSON Schemas of objects. The first of one's `examples` is shown to directories.
    pub(super) query: Option<Value>,
    pub(super) body: Option<Value>,
    /// Of the body, unless it is `application/json`.
    pub(super) media_type: Option<String>,
    pub(super) headers: &'static [(&'static str, &'static str)],
    pub(super) success: Success,
    /// Statuses, beyond those that any route can answer.
    pub(super) failures: Vec<u16>,
    pub(super) extensions: OnceLock<Box<RawValue>>,
}

/// Of a type as it is written, in one piece.
pub(super) fn schema_of<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft2020_12().for_serialize().with(|settings| {
        (settings.inline_subschemas, settings.meta_schema) = (true, None);
    });
    settings.into_generator().into_root_schema_for::<T>().to_value()
}

impl Operation {
    /// A route that answers with a `Reply`.
    pub fn new<Reply: JsonSchema>(method: Method, path: &str, summary: &str) -> Self {
        Self::ending_in(Success::Json(schema_of::<Reply>()), method, path, summary)
    }

    pub(crate) fn upgrade(path: &str, summary: &str) -> Self {
        Self::ending_in(Success::Upgrade, Method::GET, path, summary)
    }

    pub(super) fn ending_in(success: Success, method: Method, path: &str, summary: &str) -> Self {
        Self {
            method,
            path: path.into(),
            summary: summary.into(),
            cost: None,
            key: Key::Unused,
            query: None,
            body: None,
            media_type: None,
            headers: &[],
            success,
            failures: Vec::new(),
            extensions: OnceLock::new(),
        }
    }

    #[must_use]
    pub fn costing(self, cost: impl Fn(&SessionsConfig) -> [Price; 2] + Send + Sync + 'static) -> Self {
        Self { cost: Some(Box::new(cost)), ..self.key(Key::Pays) }
    }

    #[must_use]
    pub fn key(self, key: Key) -> Self {
        Self { key, ..self.failing(&[401]) }
    }

    #[must_use]
    pub fn query(self, schema: Value) -> Self {
        Self { query: Some(schema), ..self }
    }

    #[must_use]
    pub fn body(self, schema: Value) -> Self {
        Self { body: Some(schema), ..self.failing(&[408, 413]) }
    }

    /// Each with what it means.
    #[must_use]
    pub fn headers(self, headers: &'static [(&'static str, &'static str)]) -> Self {
        Self { headers, ..self }
    }

    #[must_use]
    pub fn failing(mut self, statuses: &[u16]) -> Self {
        self.failures.extend(statuses);
        self
    }

    pub(super) fn path_parameters(&self) -> impl Iterator<Item = &str> {
        self.path.split('{').skip(1).filter_map(|rest| Some(rest.split_once('}')?.0))
    }

    /// A path that can be called as it is, with examples for the parameters that it requires.
    pub(super) fn probe(&self) -> Option<String> {
        let Some(query) = self.query.as_ref().filter(|query| query["required"].get(0).is_some()) else {
            return self.path_parameters().next().is_none().then(|| self.path.clone());
        };
        let example = query["examples"][0].as_object().filter(|_| self.path_parameters().next().is_none())?;
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let pairs = example.iter().map(|(name, value)| (name, text(value)));
        Some(format!(
            "{}?{}",
            self.path,
            form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
        ))
    }
}
