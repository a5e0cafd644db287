//! Drives runs: takes the money, has the work done once, and shares the result.
//!
//! Start with [`sell`], which lists the phases that every paid call goes through. The engine knows chains
//! and sockets only through [`Settler`] and [`Executor`], so the simulation runs this same code.

mod authorize;
mod background;
mod buyer;
pub mod channels;
mod deferred;
mod detach;
mod error;
mod executor;
mod exposure;
mod feed;
mod finality;
mod flights;
mod last_quarter;
mod memory;
mod outgoing;
mod purchase;
mod reply_buffer;
mod request;
mod sale;
mod settler;
mod slices;
mod spool;
mod state;
mod turns;

pub use self::authorize::{AuthorizeError, Authorized, Funding};
pub use self::background::{TICK, start};
pub use self::buyer::{Buyer, Credential, PaymentProof, SpendingLimit, VerifiedCredential};
pub use self::deferred::until_collected;
pub use self::error::{EngineError, FetchError};
pub use self::executor::{Executor, Fetched, Gate, NoGate};
pub use self::feed::{BEFORE_ABORT, Broken, Feed, Follower, Head};
pub use self::finality::check_finality;
pub use self::flights::ReplyBody;
pub use self::memory::{MemoryBudget, MemoryPermit, Received, SMALL_REPLY_BYTES};
pub use self::outgoing::OutgoingBody;
pub use self::purchase::{
    IssuedSecret, PurchaseRequest, authorize_purchase, buy, buy_on_route, secret_digest,
};
pub use self::reply_buffer::ReplyBuffer;
pub use self::request::{CacheMiss, Served, peek, record_unpaid_write, resend, serve_free, serve_paid};
pub use self::sale::{Lookup, Product, sell};
pub use self::settler::Settler;
pub use self::slices::{Slice, SliceOrder, Slices};
pub use self::state::Engine;
