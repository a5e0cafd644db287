//! A paying client: it answers a 402 with one payment, within limits, and never signs a second.
//!
//! ```no_run
//! use tollmesh_payments::client::{Client, Request, Wallet};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new(Wallet::load("evm.key".as_ref())?).budget("0.50".parse()?);
//! let job = serde_json::json!({"target_url": "https://example.com/prices"});
//! let reply = client.send(&Request::proxy(&"http://127.0.0.1:8402".parse()?, &job)).await?;
//! println!("{}: {}", reply.status, reply.charge());
//! # Ok(())
//! # }
//! ```

mod balance;
mod balance_file;
mod balance_key;
mod budget;
#[cfg(feature = "evm")]
mod channel;
#[cfg(feature = "evm")]
mod channels;
mod charge;
mod error;
mod forward_meter;
mod gateway_url;
mod holding;
mod idempotency;
mod kept_balance;
mod keys;
mod offer;
mod payer;
mod purchase;
mod refill;
mod request;
mod resend;
mod scheme;
mod sent_payment;

mod session;
mod sign;
mod spending;
mod tariff;
mod token;
mod verdict;
mod watcher;

pub use tollmesh_core::money::{Amount, NotDollars, Usd};

pub use self::balance::Statement;
pub use self::balance_key::BalanceKey;
#[cfg(feature = "evm")]
pub use self::channels::ChannelSummary;
pub use self::charge::Charge;
pub use self::error::{Error, Unanswered};
pub use self::forward_meter::ForwardMeter;
pub use self::gateway_url::gateway_url;
pub use self::holding::Holding;
pub use self::keys::{KeySummary, NewKey, Period};
pub use self::purchase::Client;
pub use self::request::{Receipt, Reply, Request};
pub use self::scheme::Scheme;
pub use self::session::{Closed, Message, Session, SessionRequest};
pub use self::spending::SpendingFile;
pub use self::token::Token;
pub use self::watcher::Part;
pub use crate::network::Family;
pub use crate::wallet::{KeyError, Wallet};
