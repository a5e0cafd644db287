//! Which node gets a job, and what happens when it fails.
//!
//! A read moves on: to one more node, and then to the coordinator itself. A write is handed over once.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use serde_json::{Map, Value, json};
use tollmesh_core::money::Usd;
use tollmesh_core::node::NodeId;
use tollmesh_core::outbound::{Origin, Steering, Trust};
use tollmesh_core::payment::Asset;
use tollmesh_core::request::Job;
use tollmesh_core::run::Share;
use tollmesh_engine::{EngineError, Executor, FetchError, Fetched, Gate, MemoryPermit};
use tollmesh_gateway::nodes::{NodePool, NodeSummary, Overview, RewardAddress, SessionNode};
use tollmesh_payments::network::Family;

use crate::job::{Blame, JobFailure, JobLimits, JobSlot};
use crate::load_balancer::{Backend, least_loaded};
use crate::registry::Registry;
use crate::session::SessionBackend;

const NODES_TRIED_MAX: usize = 2;
const NONE_NAMED: &str = "no node in x-node-domain is linked, has room, and may take this request";

impl Registry {
    fn job_limits(&self) -> JobLimits {
        let share = Share::of(self.settings.nodes.earnings_percent, 100);
        let limits = self.upstream.limits.get();
        JobLimits { timeout: limits.upstream_timeout, reply_size: limits.reply_size, share }
    }

    /// `None` where no node will do. That means "here", unless `steering` names its nodes.
    fn choose(
        &self,
        steering: &Steering,
        trust: Trust,
        suits: impl Fn(&Backend) -> bool,
    ) -> Option<Arc<Backend>> {
        let excluded: Vec<NodeId> = steering.excluded.iter().filter_map(|name| self.id_of(name)).collect();
        let suits = |backend: &Backend| {
            !excluded.contains(&backend.link.id) && suits(backend) && backend.link.is_open()
        };
        let membership = self.membership.read();
        if steering.domains.is_empty() {
            return membership
                .load_balancer
                .choose(trust, &steering.regions, |backend| !backend.link.is_ejected() && suits(backend))
                .cloned();
        }
        let named =
            steering.domains.iter().filter_map(|name| membership.load_balancer.get(self.id_of(name)?));
        let named = named.filter(|backend| backend.meets(trust) && suits(backend));
        let is_preferred = |backend: &&Arc<Backend>| {
            backend.region.as_ref().is_some_and(|own| steering.regions.contains(own))
        };
        least_loaded(named.clone().filter(is_preferred)).or_else(|| least_loaded(named)).cloned()
    }

    fn choose_for(&self, Job { outbound, steering, .. }: &Job, tried: &[NodeId]) -> Option<Arc<Backend>> {
        let trust = steering.trust_for(outbound, self.settings.nodes.default_trust);
        self.choose(steering, trust, |Backend { link, .. }| {
            link.has_room_for_job() && link.terms.allow(outbound) && !tried.contains(&link.id)
        })
    }

    async fn on_nodes(
        &self,
        mut backend: Arc<Backend>,
        job: &Job,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Fetched, FetchError> {
        let (job_limits, id, outbound) =
            (self.job_limits(), self.next_job.fetch_add(1, Relaxed), &job.outbound);
        let is_bound = !job.steering.domains.is_empty();
        let (mut tried, mut suspect, mut last) = (Vec::new(), None, None);
        loop {
            let node = backend.link.id;
            if let Some(slot) = JobSlot::take(backend.clone()) {
                if !outbound.is_safe() {
                    gate.open().await?;
                }
                let JobFailure { error, blame } = match job_limits.run(slot, id, outbound, gate, memory).await
                {
                    Ok(answer) => return Ok(Fetched { answer, earner: Some(job_limits.earner(node)) }),
                    Err(failure) => failure,
                };
                if !outbound.is_safe() || blame == Blame::Upstream || (is_bound && blame == Blame::Unsure) {
                    return Err(error);
                }
                if blame == Blame::Unsure {
                    suspect = Some(backend);
                    break;
                }
                last = Some(error);
            }
            tried.push(node);
            match self.choose_for(job, &tried).filter(|_| tried.len() < NODES_TRIED_MAX) {
                Some(next) => backend = next,
                // As a failure to connect: a read that our own network lost is not counted as served.
                None if is_bound => {
                    return Err(FetchError::Unreachable(
                        last.map_or(NONE_NAMED.into(), |error| error.to_string()),
                    ));
                }
                None => break,
            }
        }
        let fetched = self.locally(job, gate, memory).await?;
        if let Some(backend) = suspect {
            backend.link.record_failure();
        }
        Ok(fetched)
    }

    async fn locally(
        &self,
        job: &Job,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Fetched, FetchError> {
        let fetched = self.upstream.execute(job, gate, memory).await?;
        self.served_locally.fetch_add(1, Relaxed);
        Ok(fetched)
    }
}

#[async_trait]
impl Executor for Registry {
    async fn admit(&self, job: &Job) -> Result<(), EngineError> {
        self.upstream.dialer.check(&job.outbound.target.origin).await?;
        if !job.steering.domains.is_empty() && self.choose_for(job, &[]).is_none() {
            return Err(EngineError::NodeUnavailable(NONE_NAMED.into()));
        }
        Ok(())
    }

    async fn execute(
        &self,
        job: &Job,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Fetched, FetchError> {
        match self.choose_for(job, &[]) {
            Some(backend) => self.on_nodes(backend, job, gate, memory).await,
            None if job.steering.domains.is_empty() => self.locally(job, gate, memory).await,
            None => Err(FetchError::Unreachable(NONE_NAMED.into())),
        }
    }
}

impl NodePool for Registry {
    fn session_node(
        &self,
        steering: &Steering,
        origin: Option<&Origin>,
    ) -> Result<Option<Arc<dyn SessionNode>>, EngineError> {
        let is_bound = !steering.domains.is_empty();
        let trust =
            steering.trust.unwrap_or(if is_bound { Trust::Any } else { self.settings.nodes.default_trust });
        let suits = |Backend { link, .. }: &Backend| {
            origin.is_none_or(|origin| link.terms.hosts.allows(&origin.host) && link.has_room_for_tunnel())
        };
        match self.choose(steering, trust, suits) {
            Some(backend) => Ok(Some(Arc::new(SessionBackend::new(backend, self.job_limits())))),
            None if is_bound => Err(EngineError::NodeUnavailable(NONE_NAMED.into())),
            None => Ok(None),
        }
    }

    fn reward_address(&self, node: NodeId, asset: &Asset) -> Option<RewardAddress> {
        let membership = self.membership.read();
        let rewards = membership.record(node)?.form.rewards.clone();
        let address = match Family::of_network(&asset.network)? {
            Family::Evm => rewards.evm,
            Family::Solana => rewards.solana,
            Family::Icp => rewards.icp?,
        };
        Some(RewardAddress { address, has_left: !membership.members().contains_key(&node) })
    }

    fn overview(&self) -> Overview {
        let membership = self.membership.read();
        Overview { active_nodes: membership.active(), join_price: Some(Usd::dollars(membership.price())) }
    }

    fn nodes(&self) -> Option<Vec<NodeSummary>> {
        let membership = self.membership.read();
        let nodes = membership.members().iter().map(|(id, member)| {
            let (record, link) = (&member.record, membership.link_of(&member.record.form.key));
            NodeSummary {
                id: id.to_string(),
                region: record.form.region.clone(),
                score: record.findings.score,
                load: link.map_or(0, |link| link.jobs.load(Relaxed) + link.sessions.load(Relaxed)) as u64,
                served: member.stats.completed.load(Relaxed),
                is_serving: member.is_active && link.is_some(),
                is_trusted: record.trusted,
            }
        });
        let mut nodes: Vec<_> = nodes.collect();
        nodes.sort_unstable_by(|one, other| one.id.cmp(&other.id));
        Some(nodes)
    }

    fn router_stats(&self) -> Map<String, Value> {
        let membership = self.membership.read();
        let nodes = membership.members().iter().map(|(id, member)| {
            let link = membership.link_of(&member.record.form.key);
            let counters = json!({
                "requests": member.stats.completed.load(Relaxed),
                "failures": member.stats.failed.load(Relaxed),
                "in_flight": link.map_or(0, |link| link.jobs.load(Relaxed)),
                "sessions": link.map_or(0, |link| link.sessions.load(Relaxed)),
            });
            (id.to_string(), counters)
        });
        let locally = self.served_locally.load(Relaxed);
        nodes.chain((locally > 0).then(|| ("local".to_owned(), json!({"requests": locally})))).collect()
    }
}
