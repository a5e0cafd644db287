//! The HTTP surface: connections, middleware, the built-in routes, and payments as headers.

pub(crate) mod balance;
mod body;
mod challenge_cache;
pub(crate) mod channel;
mod checkout;
pub(crate) mod described;
mod download;
pub(crate) mod info;
pub(crate) mod keys;
mod middleware;
mod model_errors;
mod mount;
mod multiplexed;
mod offered;
mod page_guard;
mod proxy;
mod query;
mod rate_limit;
mod raw;
mod responses;
mod retries;
mod server;
mod socket;
pub(crate) mod statement;
mod target;
mod vouchers;
mod watchdog;

pub use self::body::{BodyReader, Uploader};
pub use self::checkout::{Checkout, Sale};
pub(crate) use self::download::Downloads;
pub(crate) use self::middleware::Middleware;
pub(crate) use self::proxy::ProxyService;
pub use self::query::parameter;
pub(crate) use self::responses::Responses;
pub(crate) use self::server::Server;
pub(crate) use self::socket::ClientSocket;
