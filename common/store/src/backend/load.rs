//! Counts of what a store holds, and the limits on them.

use std::collections::BTreeMap;

use tollmesh_core::limits::Limits;
use tollmesh_core::run::{State, StoredRun};

/// An overdue payment may never resolve, so it counts against its payer and not against everyone.
const OVERDUE_PER_PAYER_MAX: usize = 100;

#[derive(Clone, Debug, Default)]
pub struct Load {
    pub unfinished: usize,
    /// Requests that are paid for and have no reply yet.
    pub paid_requests: usize,
    /// Session tokens that were handed over, and are neither spent nor credited.
    pub unspent_tokens: usize,
    pub settling: usize,
    /// By the payer's address.
    pub overdue: BTreeMap<String, usize>,
    pub reply_bytes: u64,
}

impl Load {
    /// Counts an unfinished run in, with 1, or out again, with -1.
    pub(crate) fn count(&mut self, run: &StoredRun, change: isize) {
        let apply = |count: &mut usize| *count = count.saturating_add_signed(change);
        apply(&mut self.unfinished);
        match run.run.state {
            State::Settling => apply(&mut self.settling),
            State::Paid { .. } | State::Sent if run.key().is_some() => apply(&mut self.paid_requests),
            State::Issued { .. } => apply(&mut self.unspent_tokens),
            State::Overdue => {
                apply(self.overdue.entry(run.labels.payer.address.clone()).or_default());
                if self.overdue.get(&run.labels.payer.address) == Some(&0) {
                    self.overdue.remove(&run.labels.payer.address);
                }
            }
            _ => {}
        }
    }

    /// Payments whose outcome is not known.
    pub fn pending(&self) -> usize {
        self.settling + self.overdue.values().sum::<usize>()
    }

    /// Why there is no room for a new run, if that is so.
    pub(crate) fn refusal(
        &self,
        run: &StoredRun,
        limits: &Limits,
        stores_reads: bool,
    ) -> Option<&'static str> {
        let stores_reply = run.run.request().is_some_and(|order| stores_reads || !order.safe);
        let settles = run.run.is_pending();
        if self.unfinished >= limits.live_runs {
            Some("too many runs are live")
        } else if stores_reply && self.reply_bytes >= limits.journal_replies_size {
            Some("the journal has no room for more replies")
        } else if settles && self.settling >= limits.pending_payments {
            Some("too many payments are waiting to settle")
        } else if settles
            && self
                .overdue
                .get(&run.labels.payer.address)
                .is_some_and(|count| *count >= OVERDUE_PER_PAYER_MAX)
        {
            Some("too many of this payer's payments have no known outcome")
        } else {
            None
        }
    }
}
