//! A run: one paid execution, with one state. [`Run::step`] is the only way that a state changes.
//!
//! These types are the journal's format. Add variants at the end of an enum, and change nothing else.

mod payer;
mod state;
mod step;
mod stored;
#[cfg(test)]
mod tests;

pub use self::payer::Payer;
pub use self::state::{
    BoundPayment, ChannelFunds, FundingSource, Order, ProductKind, Purchase, Run, Share, State,
};
pub use self::step::{Effect, Event, IllegalTransition, TOKEN_LIFE};
pub use self::stored::{Backing, Earner, Member, Retention, StepContext, StoredRun, TIME_TO_PAY};
pub use crate::order::{RequestOrder, RunId, Service};
