//! Which node gets a job, and what happens when it fails.
//!
//! A read moves on: to one more node, and then to the coordinator itself. A write moves only if it has not left.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use serde_json::{Map, Value, json};
use tollmesh_core::money::Usd;
use tollmesh_core::node::NodeId;
use tollmesh_core::outbound::{Outbound, Schemes, Steering};
use tollmesh_core::payment::Asset;
use tollmesh_core::request::Job;
use tollmesh_engine::{EngineError, Executor, FetchError, Fetched, Gate, MemoryPermit};
use tollmesh_gateway::nodes::{NodePool, NodeRequest, NodeSummary, Overview, RewardAddress, SessionNode};
use tollmesh_link::path;
use tollmesh_payments::network::Family;

use crate::job::Next;
use crate::load_balancer::{Backend, draw_by_cost};
use crate::registry::Registry;
use crate::session::SessionBackend;
use crate::trust::Clearance;

const NODES_TRIED_MAX: usize = 2;
const NONE_NAMED: &str = "no node in x-node-domain is linked, has room, and may take this request";

impl Registry {
    /// `None` where no node will do. That means "here", unless `steering` names its nodes.
    fn choose(
        &self,
        steering: &Steering,
        clearance: Clearance,
        suits: impl Fn(&Backend) -> bool,
    ) -> Option<Arc<Backend>> {
        let excluded: Vec<NodeId> = steering.excluded.iter().filter_map(|name| self.id_of(name)).collect();
        let suits = |backend: &Backend| {
            !excluded.contains(&backend.link.id)
                && backend.carriage(clearance).is_some()
                && !backend.link.liveness.is_silent()
                && suits(backend)
                && backend.link.is_open()
        };
        let membership = self.membership.read();
        if !steering.is_bound() {
            return membership
                .load_balancer
                .choose(clearance, &steering.regions, |backend| !backend.link.is_ejected() && suits(backend))
                .cloned();
        }
        let named =
            steering.domains.iter().filter_map(|name| membership.load_balancer.get(self.id_of(name)?));
        let named = named.filter(|backend| suits(backend));
        let is_preferred = |backend: &&Arc<Backend>| {
            backend.region.as_ref().is_some_and(|own| steering.regions.contains(own))
        };
        draw_by_cost(named.clone().filter(is_preferred)).or_else(|| draw_by_cost(named)).cloned()
    }

    /// Holds the node that was chosen for a session. Its connections are asked for at `tunnel_path`.
    fn hold(
        &self,
        steering: &Steering,
        chosen: Option<Arc<Backend>>,
        tunnel_path: &'static str,
    ) -> Result<Option<Arc<dyn SessionNode>>, EngineError> {
        match chosen {
            Some(backend) => Ok(Some(Arc::new(SessionBackend::new(backend, self.jobs.clone(), tunnel_path)))),
            None if steering.is_bound() => Err(EngineError::NodeUnavailable(NONE_NAMED.into())),
            None => Ok(None),
        }
    }

    fn choose_for(&self, Job { outbound, steering, .. }: &Job, tried: &[NodeId]) -> Option<Arc<Backend>> {
        self.choose(steering, self.jobs.rules.clearance(steering, outbound), |Backend { link, .. }| {
            link.has_room_for_job() && link.may_accept(outbound) && !tried.contains(&link.id)
        })
    }

    async fn on_nodes(
        &self,
        mut backend: Arc<Backend>,
        job: &Job,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Fetched, FetchError> {
        let Job { outbound, steering, .. } = job;
        let request =
            NodeRequest { outbound, steering, run: gate.run().unwrap_or_default(), reply_size: u64::MAX };
        let mut tried = Vec::new();
        loop {
            let error = match self.jobs.run(&backend, request, gate, memory).await {
                Ok(fetched) => {
                    self.served_locally.fetch_add(fetched.earner.is_none().into(), Relaxed);
                    return Ok(fetched);
                }
                Err((error, Next::Nowhere)) => return Err(error),
                Err((_, Next::Here)) => {
                    return self.locally(job, gate, memory).await.inspect(|_| backend.link.record_failure());
                }
                Err((error, Next::AnotherNode)) => error,
            };
            tried.push(backend.link.id);
            match self.choose_for(job, &tried).filter(|_| tried.len() < NODES_TRIED_MAX) {
                Some(next) => backend = next,
                // As a failure to connect: a read that our own network lost is not counted as served.
                None if steering.is_bound() => return Err(FetchError::Unreachable(error.to_string())),
                None => return self.locally(job, gate, memory).await,
            }
        }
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
        if job.steering.is_bound() && self.choose_for(job, &[]).is_none() {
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
            // Boxed, so that a request which runs here does not pay for the size of one that is sealed.
            Some(backend) => Box::pin(self.on_nodes(backend, job, gate, memory)).await,
            None if !job.steering.is_bound() => self.locally(job, gate, memory).await,
            None => Err(FetchError::Unreachable(NONE_NAMED.into())),
        }
    }
}

impl NodePool for Registry {
    fn session_node(
        &self,
        steering: &Steering,
        outbound: Option<&Outbound>,
    ) -> Result<Option<Arc<dyn SessionNode>>, EngineError> {
        let rules = self.jobs.rules;
        let clearance =
            outbound.map_or_else(|| rules.session_clearance(steering), |it| rules.clearance(steering, it));
        let suits = |Backend { link, .. }: &Backend| {
            outbound.is_none_or(|outbound| {
                let is_relay = outbound.target.schemes == Schemes::WebSocket;
                link.may_accept(outbound)
                    && if is_relay { link.has_room_for_tunnel() } else { link.has_room_for_job() }
            })
        };
        self.hold(steering, self.choose(steering, clearance, suits), path::TUNNEL)
    }

    fn tunnel_node(
        &self,
        steering: &Steering,
        outbound: &Outbound,
    ) -> Result<Option<Arc<dyn SessionNode>>, EngineError> {
        let suits = |Backend { link, .. }: &Backend| {
            link.carries_proxy_tunnels() && link.may_accept(outbound) && link.has_room_for_tunnel()
        };
        self.hold(
            steering,
            self.choose(steering, self.jobs.rules.clearance(steering, outbound), suits),
            path::CONNECT,
        )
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
