//! The routes that manage an account.

mod credits;
mod history;
mod keys;
mod panel;
mod profile;
mod webhooks;

use tollmesh_core::time::Timestamp;

use super::account::Account;
use super::{Meter, Refusal};
use crate::door::{Access, Call, Door, Routes};
use crate::record::Dialect;

/// Of a key or a webhook.
const NAME_CHARS_MAX: usize = 64;
const CONSENSABLE: Door = Door::new(Dialect::Consensable, Access::Known).metered(Meter::Management);
const DEBATETALK: Door = Door::new(Dialect::DebateTalk, Access::Known).metered(Meter::Management);

pub fn routes() -> Routes {
    [credits::routes, history::routes, keys::routes, panel::routes, profile::routes, webhooks::routes]
        .into_iter()
        .fold(Routes::new(), |all, more| all.merge(more()))
}

impl Call {
    /// Every route here begins with this.
    fn account(&self) -> Result<&Account, Refusal> {
        self.caller.account(self.dialect)
    }
}

fn iso(time: Option<Timestamp>) -> Option<String> {
    time.map(|time| time.to_string())
}
