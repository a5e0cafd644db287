//! The HTTP surface: connections, middleware, the built-in routes, and payments as headers.

pub(crate) mod balance;
mod body;
mod challenge_cache;
mod checkout;
pub(crate) mod described;
pub(crate) mod info;
mod middleware;
mod multiplexed;
mod page_guard;
mod proxy;
mod query;
mod rate_limit;
mod raw;
mod server;
mod socket;
pub(crate) mod statement;
mod watchdog;

pub use self::body::BodyReader;
pub use self::checkout::{Checkout, Sale};
pub(crate) use self::middleware::Middleware;
pub(crate) use self::proxy::ProxyService;
pub use self::query::parameter;
pub(crate) use self::server::Server;
pub(crate) use self::socket::ClientSocket;
