//! Which node has done a session's work, and so earns from it.

use tollmesh_core::money::Amount;
use tollmesh_core::run::{Earner, Share};

/// Keeps the rounding of a share small, however few the bytes.
const SCALE: u64 = 1_000_000;

/// The bytes of the replies since the last checkpoint that had any.
#[derive(Default)]
pub(super) struct WorkTally {
    by_node: Vec<(Earner, u64)>,
    /// With those that were served locally.
    total: u64,
    is_recorded: bool,
}

impl WorkTally {
    pub fn add(&mut self, earner: Option<Earner>, bytes: u64) {
        if self.is_recorded {
            *self = Self::default();
        }
        self.total += bytes;
        let Some(earner) = earner else { return };
        match self.by_node.iter_mut().find(|(known, _)| known.node == earner.node) {
            Some((_, sum)) => *sum += bytes,
            None => self.by_node.push((earner, bytes)),
        }
    }

    /// For a checkpoint, which has one earner: the node that served the most, with a share in step with that.
    pub fn take_earner(&mut self) -> Option<Earner> {
        self.is_recorded = true;
        let (Earner { node, share }, bytes) = *self.by_node.iter().max_by_key(|(_, bytes)| *bytes)?;
        let earned = share.from(Amount::new(bytes.saturating_mul(SCALE).into())).units() as u64;
        Some(Earner { node, share: Share::of(earned, self.total.saturating_mul(SCALE)) })
    }
}

#[cfg(test)]
mod tests {
    use tollmesh_core::node::NodeId;

    use super::*;

    #[test]
    fn a_node_earns_in_step_with_what_it_served() {
        let (mut tally, node) =
            (WorkTally::default(), Earner { node: NodeId([1; 6]), share: Share::of(80, 100) });
        let share = |tally: &mut WorkTally| tally.take_earner().map(|earner| earner.share);
        assert_eq!(share(&mut tally), None);
        tally.add(Some(node), 100);
        tally.add(None, 300);
        assert_eq!([share(&mut tally), share(&mut tally)], [Some(Share::of(20, 100)); 2]);
        tally.add(None, 1);
        assert_eq!(share(&mut tally), None);
    }
}
