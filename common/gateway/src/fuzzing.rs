//! The parsers that the targets in `fuzz` call, and that no other crate needs.

pub use crate::http::forward::headers::{for_upstream, key_in};
pub use crate::targets::openapi::routes_in as openapi_routes;
