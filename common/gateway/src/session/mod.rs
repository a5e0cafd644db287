//! Metered WebSocket sessions. `/ws` sells a token, `/ws-connect` spends a token or a key, and a target's route that
//! is asked to upgrade becomes a relay.

mod billing;
mod buffers;
mod buy;
mod client_side;
mod close;
mod connect;
mod credential;
mod dial;
mod fetch_budget;
mod handshake;
mod lifecycle;
mod message;
mod notices;
mod opening;
mod order;
mod peer;
mod relay;
mod requests;
mod service;
mod target;
mod token;
mod work_tally;

pub(crate) use self::buy::{BUY, buy};
pub(crate) use self::connect::{CONNECT, connect};
pub(crate) use self::service::SessionService;
pub(crate) use self::target::TargetRelays;
