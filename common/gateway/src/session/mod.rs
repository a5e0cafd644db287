//! Metered WebSocket sessions: `/ws` sells a token, and `/ws-connect` spends it.

mod buffers;
mod buy;
mod client_side;
mod close;
mod connect;
mod fetch_budget;
mod handshake;
mod lifecycle;
mod message;
mod notices;
mod peer;
mod relay;
mod requests;
mod service;
mod token;
mod work_tally;

pub(crate) use self::buy::{BUY, buy};
pub(crate) use self::connect::{CONNECT, connect};
pub(crate) use self::service::SessionService;
