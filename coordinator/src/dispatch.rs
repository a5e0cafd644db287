//! Which node gets a job, and what happens when it fails.
//!
//! A read moves on: to one more node, and then to the coordinator itself. A write is handed over once.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use serde_json::{Map, Value, json};
use tollmesh_core::link::{Assignment, Report};
use tollmesh_core::money::Usd;
use tollmesh_core::node::NodeId;
use tollmesh_core::reply::Answer;
use tollmesh_core::request::{Job, Origin, Outbound, Steering, Trust};
use tollmesh_core::run::Share;
use tollmesh_gateway::budget::Room;
use tollmesh_gateway::engine::{Executor, FetchError, Fetched, Gate, NodeGlance, Overview};
use tollmesh_gateway::failure::Failure;
use tollmesh_gateway::session::SessionNode;
use tollmesh_store::journal::Earner;

use crate::fleet::Fleet;
use crate::link::Loss;
use crate::seats::{Seat, least_loaded};
use crate::session::Seated;

const NODES_TRIED_MAX: usize = 2;
const NONE_NAMED: &str = "no node in x-node-domain is linked, has room, and may take this request";

/// One of a node's `max_jobs`.
pub struct Lease(Arc<Seat>);

impl Lease {
    pub fn take(seat: Arc<Seat>) -> Option<Self> {
        let has_room = seat.link.jobs.fetch_add(1, Relaxed) < seat.link.terms.max_jobs;
        Some(Self(seat)).filter(|_| has_room)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.0.link.jobs.fetch_sub(1, Relaxed);
    }
}

/// A job that a node did not answer.
pub struct Setback {
    pub error: FetchError,
    blame: Blame,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Blame {
    Upstream,
    Node,
    /// The node's network or limits may be why, so the coordinator tries for itself.
    Unsure,
}

/// What every job of one coordinator has in common.
#[derive(Clone, Copy)]
pub struct Bounds {
    timeout: Duration,
    reply_size: u64,
    share: Share,
}

impl Bounds {
    pub fn earner(self, node: NodeId) -> Earner {
        Earner { node, share: self.share }
    }

    pub async fn run(
        self,
        lease: Lease,
        id: u64,
        outbound: &Outbound,
        gate: &mut dyn Gate,
        room: &mut Room,
    ) -> Result<Answer, Setback> {
        let Seat { link, standing, .. } = &*lease.0;
        let job =
            Assignment { id, timeout: self.timeout, reply_size: self.reply_size, streams: gate.streams() };
        let unreachable = |why: &str| FetchError::Unreachable(format!("node {} {why}", link.id));
        let (began, room_before) = (Instant::now(), room.size());
        // A node whose own time-out is the shorter one has not given the upstream its due.
        let impatience = || if began.elapsed() < self.timeout { Blame::Unsure } else { Blame::Upstream };
        let report = if job.streams {
            Box::pin(link.run_streamed(&job, outbound, gate, room)).await
        } else {
            link.run(&job, outbound, room).await
        };
        let (error, blame) = match report {
            Ok(Report::Answered(answer)) => {
                link.forgive();
                standing.completed.fetch_add(1, Relaxed);
                return Ok(answer);
            }
            Ok(Report::Declined(why)) => (unreachable(&format!("declined: {why}")), Blame::Node),
            Ok(Report::Unreachable(why)) => (FetchError::Unreachable(why), Blame::Unsure),
            Ok(Report::TooLarge) if link.terms.reply_size < self.reply_size => {
                (FetchError::TooLarge, Blame::Unsure)
            }
            Ok(Report::TooLarge) => (FetchError::TooLarge, Blame::Upstream),
            Ok(Report::ConnectTimeout) => (FetchError::ConnectTimeout, impatience()),
            Ok(Report::Timeout) => (FetchError::Timeout, impatience()),
            Ok(Report::Broken(why)) => (FetchError::Broken(why), Blame::Upstream),
            Err(Loss::Unsent) => (unreachable("has lost its link"), Blame::Node),
            Err(Loss::Failed(why)) => {
                tracing::warn!("node {} failed a job: {why}", link.id);
                (FetchError::Broken(format!("node {} failed: {why}", link.id)), Blame::Node)
            }
        };
        room.shrink_to(room_before);
        match blame {
            Blame::Node => link.strike(),
            // It is not tried elsewhere, since the upstream may well have seen it.
            Blame::Upstream => link.doubt(&outbound.target.origin),
            Blame::Unsure => {}
        }
        standing.failed.fetch_add(1, Relaxed);
        Err(Setback { error, blame })
    }
}

impl Fleet {
    fn bounds(&self) -> Bounds {
        let share = Share::of(self.settings.nodes.earnings_percent, 100);
        let limits = self.upstream.limits.get();
        Bounds { timeout: limits.upstream_timeout, reply_size: limits.reply_size, share }
    }

    /// `None` where no node will do. That means "here", unless `steering` names its nodes.
    fn choose(&self, steering: &Steering, trust: Trust, suits: impl Fn(&Seat) -> bool) -> Option<Arc<Seat>> {
        let excluded: Vec<NodeId> = steering.excluded.iter().filter_map(|name| self.id_of(name)).collect();
        let suits = |seat: &Seat| !excluded.contains(&seat.link.id) && suits(seat) && seat.link.is_open();
        let roster = self.roster.read();
        if steering.domains.is_empty() {
            return roster
                .seats
                .choose(trust, &steering.regions, |seat| !seat.link.is_resting() && suits(seat))
                .cloned();
        }
        let named = steering.domains.iter().filter_map(|name| roster.seats.get(self.id_of(name)?));
        let named = named.filter(|seat| seat.meets(trust) && suits(seat));
        let is_preferred =
            |seat: &&Arc<Seat>| seat.region.as_ref().is_some_and(|own| steering.regions.contains(own));
        least_loaded(named.clone().filter(is_preferred)).or_else(|| least_loaded(named)).cloned()
    }

    fn choose_for(&self, Job { outbound, steering, .. }: &Job, tried: &[NodeId]) -> Option<Arc<Seat>> {
        let trust = steering.trust_for(outbound, self.settings.nodes.default_trust);
        self.choose(steering, trust, |Seat { link, .. }| {
            link.has_room_for_job() && link.terms.allow(outbound) && !tried.contains(&link.id)
        })
    }

    async fn on_nodes(
        &self,
        mut seat: Arc<Seat>,
        job: &Job,
        gate: &mut dyn Gate,
        room: &mut Room,
    ) -> Result<Fetched, FetchError> {
        let (bounds, id, outbound) = (self.bounds(), self.next_job.fetch_add(1, Relaxed), &job.outbound);
        let is_bound = !job.steering.domains.is_empty();
        let (mut tried, mut suspect, mut last) = (Vec::new(), None, None);
        loop {
            let node = seat.link.id;
            if let Some(lease) = Lease::take(seat.clone()) {
                if !outbound.is_safe() {
                    gate.open().await?;
                }
                let Setback { error, blame } = match bounds.run(lease, id, outbound, gate, room).await {
                    Ok(answer) => return Ok(Fetched { answer, earner: Some(bounds.earner(node)) }),
                    Err(setback) => setback,
                };
                if !outbound.is_safe() || blame == Blame::Upstream || (is_bound && blame == Blame::Unsure) {
                    return Err(error);
                }
                if blame == Blame::Unsure {
                    suspect = Some(seat);
                    break;
                }
                last = Some(error);
            }
            tried.push(node);
            match self.choose_for(job, &tried).filter(|_| tried.len() < NODES_TRIED_MAX) {
                Some(next) => seat = next,
                // As a failure to connect: a read that our own network lost is not counted as served.
                None if is_bound => {
                    return Err(FetchError::Unreachable(
                        last.map_or(NONE_NAMED.into(), |error| error.to_string()),
                    ));
                }
                None => break,
            }
        }
        let fetched = self.locally(job, gate, room).await?;
        if let Some(seat) = suspect {
            seat.link.strike();
        }
        Ok(fetched)
    }

    async fn locally(&self, job: &Job, gate: &mut dyn Gate, room: &mut Room) -> Result<Fetched, FetchError> {
        let fetched = self.upstream.execute(job, gate, room).await?;
        self.served_locally.fetch_add(1, Relaxed);
        Ok(fetched)
    }
}

#[async_trait]
impl Executor for Fleet {
    async fn admit(&self, job: &Job) -> Result<(), Failure> {
        self.upstream.dialer.check(&job.outbound.target.origin).await?;
        if !job.steering.domains.is_empty() && self.choose_for(job, &[]).is_none() {
            return Err(Failure::NodeUnavailable(NONE_NAMED.into()));
        }
        Ok(())
    }

    async fn execute(&self, job: &Job, gate: &mut dyn Gate, room: &mut Room) -> Result<Fetched, FetchError> {
        match self.choose_for(job, &[]) {
            Some(seat) => self.on_nodes(seat, job, gate, room).await,
            None if job.steering.domains.is_empty() => self.locally(job, gate, room).await,
            None => Err(FetchError::Unreachable(NONE_NAMED.into())),
        }
    }

    fn session_node(
        &self,
        steering: &Steering,
        origin: Option<&Origin>,
    ) -> Result<Option<Arc<dyn SessionNode>>, Failure> {
        let is_bound = !steering.domains.is_empty();
        let trust =
            steering.trust.unwrap_or(if is_bound { Trust::Any } else { self.settings.nodes.default_trust });
        let suits = |Seat { link, .. }: &Seat| {
            origin.is_none_or(|origin| link.terms.hosts.allows(&origin.host) && link.has_room_for_tunnel())
        };
        match self.choose(steering, trust, suits) {
            Some(seat) => Ok(Some(Arc::new(Seated::new(seat, self.bounds())))),
            None if is_bound => Err(Failure::NodeUnavailable(NONE_NAMED.into())),
            None => Ok(None),
        }
    }

    fn overview(&self) -> Overview {
        let roster = self.roster.read();
        Overview { active_nodes: roster.active(), join_price: Some(Usd::dollars(roster.price())) }
    }

    fn nodes(&self) -> Option<Vec<NodeGlance>> {
        let roster = self.roster.read();
        let nodes = roster.members().iter().map(|(id, member)| {
            let (record, link) = (&member.record, roster.link_of(&member.record.form.key));
            NodeGlance {
                id: id.to_string(),
                region: record.form.region.clone(),
                score: record.findings.score,
                load: link.map_or(0, |link| link.jobs.load(Relaxed) + link.sessions.load(Relaxed)) as u64,
                served: member.standing.completed.load(Relaxed),
                is_serving: member.is_active && link.is_some(),
                is_trusted: record.trusted,
            }
        });
        let mut nodes: Vec<_> = nodes.collect();
        nodes.sort_unstable_by(|one, other| one.id.cmp(&other.id));
        Some(nodes)
    }

    fn router_stats(&self) -> Map<String, Value> {
        let roster = self.roster.read();
        let nodes = roster.members().iter().map(|(id, member)| {
            let link = roster.link_of(&member.record.form.key);
            let counters = json!({
                "requests": member.standing.completed.load(Relaxed),
                "failures": member.standing.failed.load(Relaxed),
                "in_flight": link.map_or(0, |link| link.jobs.load(Relaxed)),
                "sessions": link.map_or(0, |link| link.sessions.load(Relaxed)),
            });
            (id.to_string(), counters)
        });
        let locally = self.served_locally.load(Relaxed);
        nodes.chain((locally > 0).then(|| ("local".to_owned(), json!({"requests": locally})))).collect()
    }
}
