//! One request message: read, run on the session's node if that may see it, and answered.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Instant;

use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tollmesh_core::bad_request::RequestError;
use tollmesh_core::node::{NodeId, served_by};
use tollmesh_core::outbound::Steering;
use tollmesh_core::reply::Answer;
use tollmesh_core::request::{Fields, Job};
use tollmesh_core::run::{Earner, RunId};
use tollmesh_core::shares::CallerId;
use tollmesh_engine::{EngineError, FetchError, Fetched, MemoryPermit, NoGate, record_unpaid_write};

use super::fetch_budget::{Allowance, FetchBudget};
use super::service::SessionService;
use super::work_tally::WorkTally;
use crate::nodes::{NodeRequest, SessionNode};

const ID_BYTES_MAX: usize = 1024;
/// Nodes that one request is tried on, if each dies under it.
const ATTEMPTS_MAX: usize = 3;

type Node = Option<Arc<dyn SessionNode>>;
/// The caller's own JSON, given back untouched.
type Id = Option<Box<RawValue>>;

pub(super) struct Reply {
    id: Id,
    pub text: Vec<u8>,
    /// The size of the upstream's body, which is charged if the text is never delivered.
    pub fetched: u64,
    /// Counts the text until the session's buffers do.
    _memory: Option<MemoryPermit>,
}

impl Reply {
    fn new(id: Id, fields: impl Serialize) -> Self {
        #[derive(Serialize)]
        struct Written<'a, T> {
            id: &'a Id,
            #[serde(flatten)]
            fields: T,
        }
        let text = serde_json::to_vec(&Written { id: &id, fields }).expect("JSON can be written to memory");
        Self { id, text, fetched: 0, _memory: None }
    }

    fn error(id: Id, error: &str, message: &str) -> Self {
        Self::new(id, json!({"error": error, "message": message}))
    }

    fn answer(id: Id, answer: &Answer, node: Option<NodeId>, began: Instant) -> Self {
        #[derive(Serialize)]
        struct Answered<'a> {
            status: u16,
            headers: Value,
            body: Cow<'a, str>,
            #[serde(skip_serializing_if = "Option::is_none")]
            encoding: Option<&'a str>,
            meta: Value,
        }
        let (body, encoding) = match answer.text() {
            Some(text) => (text, None),
            None => (BASE64_STANDARD.encode(&answer.body).into(), Some("base64")),
        };
        let meta = json!({"duration_ms": began.elapsed().as_millis() as u64, "served_by": served_by(node)});
        Self::new(
            id,
            Answered { status: answer.status, headers: answer.headers.to_json(), body, encoding, meta },
        )
    }

    /// An error in this reply's place.
    pub fn dropped(self, why: &str) -> Self {
        Self::error(self.id, "fetch_failed", why)
    }
}

/// A reply is larger than all that its session has left.
pub(super) struct OutOfData;

enum Failure {
    TooLarge,
    Other(String),
}

impl Failure {
    fn of(why: impl ToString) -> Self {
        Self::Other(why.to_string())
    }
}

/// Where a session's requests run.
pub(super) struct Placement {
    pub service: Arc<SessionService>,
    pub budget: FetchBudget,
    run: RunId,
    payer: CallerId,
    steering: Steering,
    node: Mutex<Node>,
    tally: Mutex<WorkTally>,
    /// Reads stop when their session ends.
    reads: TaskTracker,
    ended: CancellationToken,
}

impl Placement {
    pub fn new(
        service: Arc<SessionService>,
        run: RunId,
        payer: CallerId,
        steering: Steering,
    ) -> Result<Self, EngineError> {
        let node = Mutex::new(service.nodes.session_node(&steering, None)?);
        let (tally, reads, ended) = Default::default();
        Ok(Self { service, budget: FetchBudget::new(), run, payer, steering, node, tally, reads, ended })
    }

    /// Returns once what they had fetched has been counted as wasted.
    pub async fn stop_reads(&self) {
        self.ended.cancel();
        self.reads.close();
        self.reads.wait().await;
    }

    /// The node to which its requests go first.
    pub fn node(&self) -> Option<Earner> {
        self.node.lock().as_ref().map(|node| node.earner())
    }

    /// Who earns from the use that is about to be recorded.
    pub fn earner(&self) -> Option<Earner> {
        self.tally.lock().take_earner()
    }

    pub async fn answer(self: Arc<Self>, message: Vec<u8>, allowance: Allowance) -> Result<Reply, OutOfData> {
        let began = Instant::now();
        let mut id = None;
        let job = match self.read(&message, &mut id) {
            Ok(job) => job,
            Err(RequestError::Empty) => return Ok(Reply::error(id, "invalid_request", "url is required")),
            Err(error) => return Ok(Reply::error(id, "invalid_request", &error.to_string())),
        };
        drop(message);
        let mut memory = self.service.request_memory.permit(self.payer);
        Ok(match self.run_within(allowance, &job, &mut memory).await? {
            Ok(Fetched { answer, earner }) => {
                let reply = Reply::answer(id, &answer, earner.map(|earner| earner.node), began);
                self.tally.lock().add(earner, reply.text.len() as u64);
                Reply { fetched: answer.body.len() as u64, _memory: Some(memory), ..reply }
            }
            Err(why) => Reply::error(id, "fetch_failed", &why),
        })
    }

    /// Sets `id` as early as it can, so that an error carries it too.
    fn read(&self, message: &[u8], id: &mut Id) -> Result<Job, RequestError> {
        let upstream = &self.service.upstream;
        let fields = Fields::parse(message, upstream.limits.get().json_depth)?;
        let given = fields.get("id")?;
        if given.is_some_and(|id| id.get().len() > ID_BYTES_MAX) {
            return Err(RequestError::Invalid(format!("id is longer than {ID_BYTES_MAX} bytes")));
        }
        *id = given.map(ToOwned::to_owned);
        let limit = upstream.limits.get().request_size;
        if message.len() as u64 > limit {
            return Err(RequestError::Invalid(format!(
                "the request is larger than the limit of {limit} bytes"
            )));
        }
        fields.job("url", upstream.dialer.guard)
    }

    /// A write cannot be sent again, so it may use the whole allowance from the start.
    async fn run_within(
        &self,
        Allowance { whole, part }: Allowance,
        job: &Job,
        memory: &mut MemoryPermit,
    ) -> Result<Result<Fetched, String>, OutOfData> {
        let (outbound, most) = (&job.outbound, self.service.upstream.limits.get().reply_size);
        if let Err(limit) = memory.admit(self.payer, outbound.body.len()) {
            return Ok(Err(format!("{limit}; the request was not sent")));
        }
        let (mut limit, mut turn, held) =
            (if outbound.is_safe() { part } else { whole }, None, memory.size());
        loop {
            let reading = outbound.is_safe().then(|| self.reads.token());
            let running = self.run(job, limit, memory);
            let fetched = match reading {
                Some(_) => self.ended.run_until_cancelled(running).await,
                None => Some(running.await),
            };
            let fetched = fetched.unwrap_or_else(|| Err(Failure::of("the session has ended")));
            // What came of a reply that failed was fetched all the same.
            let received = std::mem::take(&mut memory.received);
            let wasted = received.total();
            match fetched {
                Ok(fetched) => {
                    let size = fetched.answer.body.len() as u64;
                    self.budget.spend(size);
                    self.budget.waste(received.in_redirects.min(wasted.saturating_sub(size)));
                    return Ok(Ok(fetched));
                }
                Err(Failure::Other(why)) => {
                    self.budget.waste(wasted);
                    return Ok(Err(why));
                }
                Err(Failure::TooLarge) if limit >= most => {
                    self.budget.waste(wasted);
                    return Ok(Err(explain(job, &FetchError::TooLarge)));
                }
                Err(Failure::TooLarge) if limit < whole && turn.is_none() => {
                    memory.shrink_to(held);
                    drop(reading);
                    let (taken, left) = self.budget.take_turn(most).await;
                    if left > limit {
                        (turn, limit) = (Some(taken), left);
                        continue;
                    }
                }
                Err(Failure::TooLarge) => {}
            }
            self.budget.waste(wasted);
            self.budget.lower_to(0);
            return Err(OutOfData);
        }
    }

    async fn run(&self, job: &Job, reply_size: u64, memory: &mut MemoryPermit) -> Result<Fetched, Failure> {
        let (outbound, upstream, steering) = (&job.outbound, &self.service.upstream, self.steering_for(job));
        // A node applies only its own guard and list of hosts.
        upstream.dialer.check(&outbound.target.origin).await.map_err(Failure::of)?;
        let request = NodeRequest { outbound, steering: &steering, run: self.run, reply_size };
        let (mut attempts, mut was_declined) = (0, false);
        loop {
            attempts += 1;
            let node =
                if was_declined { None } else { self.node_for(job, &steering).map_err(Failure::of)? };
            let fetched = match &node {
                Some(node) => node.fetch(request, memory).await,
                None => {
                    let answer = upstream.fetch(outbound, reply_size, &mut NoGate, memory).await;
                    answer.map(|answer| Fetched { answer, earner: None })
                }
            };
            let may_have_written = match &fetched {
                Ok(fetched) => fetched.answer.is_accepted(),
                Err(error) => !error.sent_nothing(),
            };
            if !outbound.is_safe() && may_have_written {
                record_unpaid_write(&self.service.checkout.engine, job, job.content());
            }
            let error = match fetched {
                Ok(fetched) => return Ok(fetched),
                Err(FetchError::TooLarge) => return Err(Failure::TooLarge),
                Err(error) => error,
            };
            let is_alive = node.as_ref().map(|node| node.is_alive());
            // A node that is full or silent, or does not serve this host, is passed over for this request.
            was_declined = is_alive == Some(true) && error.sent_nothing() && !steering.is_bound();
            let may_move = is_alive == Some(false) && (outbound.is_safe() || error.sent_nothing());
            if !(was_declined || (may_move && attempts < ATTEMPTS_MAX)) {
                return Err(Failure::Other(explain(job, &error)));
            }
        }
    }

    /// The session's wishes together with the message's own, which can only ask for more care.
    fn steering_for(&self, job: &Job) -> Steering {
        let (ours, its) = (&self.steering, &job.steering);
        let mut excluded = [&ours.excluded[..], &its.excluded].concat();
        excluded.sort_unstable();
        Steering {
            domains: if ours.is_bound() { &ours.domains } else { &its.domains }.clone(),
            excluded,
            regions: ours.regions.clone(),
            trust: ours.trust.into_iter().chain(its.trust).reduce(|ours, its| ours.stricter(its)),
            has_scope: its.has_scope,
        }
    }

    /// The session's node, which is replaced if it has died, unless this request may not go there.
    fn node_for(&self, job: &Job, steering: &Steering) -> Result<Node, EngineError> {
        let nodes = &self.service.nodes;
        let node = {
            let mut node = self.node.lock();
            if node.as_ref().is_some_and(|node| !node.is_alive()) {
                *node = nodes.session_node(&self.steering, None)?;
            }
            node.clone()
        };
        let is_steered = steering.domains != self.steering.domains || !job.steering.excluded.is_empty();
        if !is_steered && node.as_ref().is_none_or(|node| node.is_cleared_for(steering, &job.outbound)) {
            return Ok(node);
        }
        nodes.session_node(steering, Some(&job.outbound))
    }
}

fn explain(job: &Job, error: &FetchError) -> String {
    if job.outbound.is_safe() || error.sent_nothing() {
        return error.to_string();
    }
    format!("the request may or may not have taken effect: {error}")
}
