//! What a node's owner is told before it pays, and whether the coordinator can keep its side.

use std::time::{Duration, Instant};

use schemars::JsonSchema;
use serde::Serialize;
use tokio::time::timeout;
use tollmesh_core::money::Usd;
use tollmesh_core::node::NodeId;
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::respond::Dollars;
use tollmesh_store::JournalError;

use crate::error::NodeRouteError;
use crate::state::Coordinator;

/// In a larger network, the median is that of an even sample.
const SAMPLE_MAX: usize = 500;
/// Anyone can ask for the median, so it is kept for this long for each node that it had to read.
const KEPT_FOR_EACH_NODE: Duration = Duration::from_millis(100);
/// The list of nodes does not wait longer for the journal.
const MEDIAN_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Serialize, JsonSchema)]
pub struct Terms {
    /// A node's share of each request's price. It keeps the one at which it joined.
    earnings_percent: u64,
    /// Smaller earnings wait.
    payout_minimum: Dollars,
    /// The networks on which callers pay, and so nodes earn.
    networks: Vec<String>,
    /// Those of them on which earnings are paid out without the operator.
    payout_networks: Vec<String>,
    /// Whether the operator says that it pays the others by hand.
    manual_payouts: bool,
    /// The fields of a join that those networks need.
    reward_addresses: Vec<String>,
    /// What the median node earned in the last 7 days. Null if there is no node, or it cannot be told now.
    median_weekly_usd: Option<Dollars>,
}

impl Coordinator {
    pub(crate) async fn terms(&self) -> Terms {
        let (payments, networks) = (&self.checkout.payments, self.checkout.payments.networks());
        let paid_out = networks.iter().filter(|network| payments.can_pay_out(&network.asset));
        let mut reward_addresses: Vec<_> =
            networks.iter().map(|network| format!("{}_address", network.family)).collect();
        reward_addresses.dedup();
        let median = timeout(MEDIAN_TIMEOUT, self.median_weekly_earnings()).await;
        Terms {
            earnings_percent: self.registry.settings.nodes.earnings_percent,
            payout_minimum: Dollars(self.payouts.minimum),
            networks: networks.iter().map(|network| network.asset.network.clone()).collect(),
            payout_networks: paid_out.map(|network| network.asset.network.clone()).collect(),
            manual_payouts: self.payouts.manual,
            reward_addresses,
            median_weekly_usd: median.ok().and_then(Result::ok).flatten().map(Dollars),
        }
    }

    pub(crate) fn check_can_pay_nodes(&self) -> Result<(), NodeRouteError> {
        let payments = &self.checkout.payments;
        let is_exempt = self.registry.settings.is_dev || payments.is_sandbox() || self.payouts.manual;
        let can_pay = || payments.networks().iter().any(|network| payments.can_pay_out(&network.asset));
        if is_exempt || can_pay() { Ok(()) } else { Err(NodeRouteError::NoPayouts) }
    }

    async fn median_weekly_earnings(&self) -> Result<Option<Usd>, JournalError> {
        let mut kept = self.median_earnings.lock().await;
        if let Some((_, median)) = kept.filter(|(until, _)| Instant::now() < *until) {
            return Ok(Some(median));
        }
        let sample: Vec<NodeId> = {
            let membership = self.registry.membership.read();
            let step = membership.members().len().div_ceil(SAMPLE_MAX).max(1);
            membership.members().keys().step_by(step).copied().collect()
        };
        let (first_day, mut sums) = (Timestamp::now().day().saturating_sub(6), Vec::new());
        for node in sample {
            let days = self.journal.payouts.earnings_by_day(node).await?;
            let week = days.iter().filter(|(day, ..)| *day >= first_day);
            let earned = week.filter_map(|(_, asset, amount)| self.checkout.payments.usd(asset, *amount));
            sums.push(earned.fold(Usd::ZERO, Usd::plus));
        }
        sums.sort_unstable();
        // Of two in the middle, the lower, so as to promise no more than was earned.
        let median = sums.get(sums.len().saturating_sub(1) / 2).copied();
        *kept = median.map(|median| (Instant::now() + KEPT_FOR_EACH_NODE * sums.len() as u32, median));
        Ok(median)
    }
}
