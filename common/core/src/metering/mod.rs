//! Charging a route by what a call used. The route's price is then the ceiling.
//!
//! [`ModelCall::prepare`] bounds a model's cost before anything is charged. A [`UsageMeter`] watches the reply go by,
//! in constant memory, and says what the call cost.

mod endpoint;
mod input;
mod meter;
mod model;
mod object;
mod reader;
mod request;
mod scanner;
#[cfg(test)]
mod tests;
mod usage;

use std::sync::Arc;

use crate::money::Usd;

pub use self::meter::{Cost, UsageMeter};
pub use self::model::{ListedModel, ModelApi, ModelList, TokenField, TokenRates};
pub use self::reader::{ReplyUsage, UsageReader};
pub use self::request::ModelCall;
pub use self::usage::{ReportedUsage, TokenUsage};

/// A route's `meter`, with its rates.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Metering {
    /// By the tokens that the reply reports.
    Tokens(ModelApi, Arc<ModelList>),
    /// By the size of the request's body and the reply's.
    Bytes { price_per_mb: Usd },
    /// By the upstream's `x-tollmesh-cost-usd`.
    Header,
}
