//! Paying nodes their earnings, and payers their credits.
//!
//! A payout is set aside in the journal, under a reference, before anything is sent. The payment service sends
//! a reference at most once, so whatever a crash interrupts is simply asked for again. While a restored
//! journal holds its payouts, none is begun or sent.

mod batch;
mod sender;

pub(crate) use self::batch::{BatchPlanner, Scope, note_payout_key};
pub(crate) use self::sender::{HELD, PayoutSender};
