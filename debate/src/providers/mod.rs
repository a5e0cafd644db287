//! The models and search services that the operator configured, and the calls to them.
//!
//! No provider's own error text and no API key ever reaches a caller. The calls are made with our own code,
//! and not with a vendor's library, because the cost cap has to know of each failed call whether it may have
//! been billed.

mod anthropic;
pub mod catalogue;
pub mod chat;
pub mod client;
pub mod error;
pub mod health;
pub mod message;
pub mod model;
mod openai;
pub mod search;
pub mod settings;
mod thinking;
