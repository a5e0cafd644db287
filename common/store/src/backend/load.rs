//! Counts of what a store holds, and the limits on them.

use std::collections::BTreeMap;
use std::sync::Arc;

use tollmesh_core::digest::FastMap;
use tollmesh_core::limits::Limits;
use tollmesh_core::run::{State, StoredRun};
use tollmesh_core::shares::{CallerId, LimitReached, share_of};

/// An overdue payment may never resolve, so it counts against its payer and not against everyone.
const OVERDUE_PER_PAYER_MAX: usize = 100;

/// When stored replies are full, those of at least this size are dropped before any other.
pub(crate) const EVICTED_FIRST_BYTES: u32 = 32 * 1024;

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
    /// Shared, so that a copy of the totals does not copy a row for each payer.
    pub(crate) by_payer: Arc<FastMap<CallerId, PayerLoad>>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PayerLoad {
    unfinished: u64,
    settling: u64,
}

impl Load {
    /// Counts an unfinished run in, with 1, or out again, with -1.
    pub(crate) fn count(&mut self, run: &StoredRun, change: isize) {
        let apply = |count: &mut usize| *count = count.saturating_add_signed(change);
        apply(&mut self.unfinished);
        self.count_payer(run.run.caller(), run.run.state == State::Settling, change as i64);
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

    pub(crate) fn count_payer(&mut self, payer: CallerId, is_settling: bool, change: i64) {
        let by_payer = Arc::make_mut(&mut self.by_payer);
        let own = by_payer.entry(payer).or_default();
        own.unfinished = own.unfinished.saturating_add_signed(change);
        own.settling = own.settling.saturating_add_signed(if is_settling { change } else { 0 });
        if own.unfinished == 0 {
            by_payer.remove(&payer);
        }
    }

    /// Payments whose outcome is not known.
    pub fn pending(&self) -> usize {
        self.settling + self.overdue.values().sum::<usize>()
    }

    /// The limit that leaves no room for a new run, if there is one.
    pub(crate) fn refusal(&self, run: &StoredRun, limits: &Limits) -> Option<LimitReached> {
        let own = self.by_payer.get(&run.run.caller()).copied().unwrap_or_default();
        let check = |key, size: usize, used: usize, own: u64| {
            let is_own_share = used < size;
            (!is_own_share || own >= share_of(size as u64)).then_some(LimitReached { key, is_own_share })
        };
        let pending_payments = || {
            let key = "limits.pending_payments";
            let overdue = self.overdue.get(&run.labels.payer.address).copied().unwrap_or(0);
            check(key, limits.pending_payments, self.settling, own.settling)
                .or((overdue >= OVERDUE_PER_PAYER_MAX).then_some(LimitReached { key, is_own_share: true }))
        };
        check("limits.live_runs", limits.live_runs, self.unfinished, own.unfinished)
            .or_else(|| run.run.is_pending().then(pending_payments).flatten())
    }
}
