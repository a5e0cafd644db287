//! What directories and agents read: `/openapi.json`, `/.well-known/x402` and the `bazaar` extension.
//!
//! All three are written from [`Operation`]s. So is the router, so no described route can be missing.

mod api;
mod bazaar;
mod brief;
mod documents;
mod listing;
mod openapi;
mod operation;
pub(crate) mod targets;

pub use self::api::Api;
pub(crate) use self::listing::Listing;
pub(crate) use self::openapi::Publisher;
pub use self::operation::{Key, LazyOperation, Operation};
