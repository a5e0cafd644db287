//! The pages for visitors and customers, and what the dashboard shares with them.
//!
//! Each page is one response that holds its own style and script, which are in `web/`. Templates escape all that
//! they are given.

mod accept;
pub(crate) mod account;
mod commands;
pub(crate) mod layout;
pub(crate) mod parts;
pub(crate) mod paywall;
mod play_money;
pub(crate) mod shop;
