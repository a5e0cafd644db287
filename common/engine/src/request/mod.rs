//! An HTTP request as a product: however many callers send it, it runs once, and its audience shares the reply.

mod execute;
mod free;
mod lookup;
pub(super) mod mirror;
mod product;
pub mod resend;
mod retry;
mod stored;

pub use self::free::{record_unpaid_write, serve_free};
pub use self::product::serve_paid;
pub use self::stored::{CacheMiss, Served, peek};
