//! The store in PostgreSQL, which several coordinators can share, and the connections that the debate server uses too.
//!
//! The database does the coordinating. Each coordinator commits its own batches, in one round trip each, through the
//! function in `functions.sql`. No statement is prepared and no session has state, so a pooler may stand in between.

mod address;
mod batch;
mod cause;
mod committer;
mod composite;
mod connection;
mod membership;
mod reads;
mod replies;
pub(crate) mod setup;
mod shared;
mod store;

pub use self::address::DatabaseUrl;
pub use self::cause::cause;
pub use self::connection::{Connection, Database, within};
pub use self::store::PostgresStore;
