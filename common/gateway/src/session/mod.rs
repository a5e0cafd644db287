//! Metered WebSocket sessions.

mod node;

pub use self::node::{SessionNode, Tunnel};
