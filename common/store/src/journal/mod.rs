//! All that must never be lost: runs, money, and the records kept beside them.
//!
//! The journal holds the rules, and is the same over either store. Each of its parts has one job.

mod balances;
mod channels;
mod cluster;
mod context;
mod debts;
mod deferred;
mod finality;
mod handle;
mod key_cache;
mod keys;
mod ledger;
mod payments;
mod payouts;
mod records;
mod run_lock;
mod run_set;
mod runs;
mod unfinal;
mod unsettled;
mod vouchers;

pub use self::balances::Balances;
pub use self::channels::{ChannelWatch, Channels};
pub use self::cluster::{Cluster, Lock};
pub use self::deferred::DeferredPayments;
pub use self::finality::FinalityLog;
pub use self::handle::Journal;
pub use self::keys::{CreateKeyError, KeyUsage, LimitedKeys};
pub use self::ledger::{Ledger, RefundError};
pub use self::payments::{PaymentLog, Review};
pub use self::payouts::{PayoutAmounts, Payouts};
pub use self::records::Records;
pub use self::run_lock::{Replied, RunLock, StepError};
pub use self::run_set::{Found, RunSet};
pub use self::runs::{BeginError, NewRun, PaidBy, Runs};
pub use self::unfinal::Watch;
pub use self::unsettled::Unsettled;
pub use crate::backend::payout::{Creditor, Earnings, PaidPayout, Payout};
pub use crate::backend::{BalanceKey, Claim, KeyLimit, News, Period, RunQuery};
