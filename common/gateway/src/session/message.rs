//! One request message: read, run on the session's node if that may see it, and answered.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Instant;

use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tollmesh_core::bad_request::RequestError;
use tollmesh_core::node::{NodeId, served_by};
use tollmesh_core::outbound::{Steering, Trust};
use tollmesh_core::reply::Answer;
use tollmesh_core::request::{Fields, Job};
use tollmesh_core::run::Earner;
use tollmesh_core::shares::CallerId;
use tollmesh_engine::{EngineError, MemoryPermit, NoGate, record_unpaid_write};

use super::service::SessionService;
use crate::nodes::SessionNode;

const ID_BYTES_MAX: usize = 1024;
/// Nodes that one request is tried on, if each dies under it.
const ATTEMPTS_MAX: usize = 3;

type Node = Option<Arc<dyn SessionNode>>;
/// The caller's own JSON, given back untouched.
type Id = Option<Box<RawValue>>;

pub(super) struct Reply {
    id: Id,
    pub text: Vec<u8>,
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
        Self { id, text, _memory: None }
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

/// Where a session's requests run.
pub(super) struct Placement {
    pub service: Arc<SessionService>,
    payer: CallerId,
    steering: Steering,
    node: Mutex<Node>,
}

impl Placement {
    pub fn new(
        service: Arc<SessionService>,
        payer: CallerId,
        steering: Steering,
    ) -> Result<Self, EngineError> {
        let node = Mutex::new(service.nodes.session_node(&steering, None)?);
        Ok(Self { service, payer, steering, node })
    }

    pub fn earner(&self) -> Option<Earner> {
        self.node.lock().as_ref().filter(|node| node.is_alive()).map(|node| node.earner())
    }

    pub async fn answer(self: Arc<Self>, message: Vec<u8>) -> Reply {
        let began = Instant::now();
        let mut id = None;
        let job = match self.read(&message, &mut id) {
            Ok(job) => job,
            Err(RequestError::Empty) => return Reply::error(id, "invalid_request", "url is required"),
            Err(error) => return Reply::error(id, "invalid_request", &error.to_string()),
        };
        drop(message);
        let mut memory = self.service.request_memory.permit(self.payer);
        match self.run(&job, &mut memory).await {
            Ok((answer, node)) => Reply { _memory: Some(memory), ..Reply::answer(id, &answer, node, began) },
            Err(why) => Reply::error(id, "fetch_failed", &why),
        }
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

    async fn run(&self, job: &Job, memory: &mut MemoryPermit) -> Result<(Answer, Option<NodeId>), String> {
        let outbound = &job.outbound;
        memory
            .admit(self.payer, outbound.body.len())
            .map_err(|limit| format!("{limit}; the request was not sent"))?;
        let dialer = &self.service.upstream.dialer;
        // A node applies only its own guard and list of hosts.
        dialer.check(&outbound.target.origin).await.map_err(|failure| failure.to_string())?;
        let is_bound = !(self.steering.domains.is_empty() && job.steering.domains.is_empty());
        let (mut attempts, mut was_declined) = (0, false);
        loop {
            attempts += 1;
            let node = if was_declined {
                None
            } else {
                self.node_for(job).map_err(|failure| failure.to_string())?
            };
            let fetched = match &node {
                Some(node) => node.fetch(outbound, memory).await,
                None => self.service.upstream.fetch(outbound, &mut NoGate, memory).await,
            };
            let may_have_written = match &fetched {
                Ok(answer) => answer.is_accepted(),
                Err(error) => !error.sent_nothing(),
            };
            if !outbound.is_safe() && may_have_written {
                record_unpaid_write(&self.service.checkout.engine, job, job.content());
            }
            let error = match fetched {
                Ok(answer) => return Ok((answer, node.map(|node| node.earner().node))),
                Err(error) => error,
            };
            if !outbound.is_safe() && !error.sent_nothing() {
                return Err(format!("the request may or may not have taken effect: {error}"));
            }
            let is_alive = node.as_ref().map(|node| node.is_alive());
            // A node that is full, or does not serve this host, is passed over for this request.
            was_declined = is_alive == Some(true) && error.sent_nothing() && !is_bound;
            if !was_declined && (is_alive != Some(false) || attempts == ATTEMPTS_MAX) {
                return Err(error.to_string());
            }
        }
    }

    /// The session's node, which is replaced if it has died, unless this request may not go there.
    fn node_for(&self, job: &Job) -> Result<Node, EngineError> {
        let nodes = &self.service.nodes;
        let node = {
            let mut node = self.node.lock();
            if node.as_ref().is_some_and(|node| !node.is_alive()) {
                *node = nodes.session_node(&self.steering, None)?;
            }
            node.clone()
        };
        let (ours, its) = (&self.steering, &job.steering);
        let mut steering = Steering {
            domains: if ours.domains.is_empty() { &its.domains } else { &ours.domains }.clone(),
            excluded: [&ours.excluded[..], &its.excluded].concat(),
            regions: ours.regions.clone(),
            trust: if its.trust == Some(Trust::Trusted) { its.trust } else { ours.trust.or(its.trust) },
        };
        steering.excluded.sort_unstable();
        let needs_trust = steering.trust_for(&job.outbound, Trust::Any) == Trust::Trusted;
        let is_steered = steering.domains != ours.domains || !its.excluded.is_empty();
        if !is_steered && (!needs_trust || node.as_ref().is_none_or(|node| node.is_trusted())) {
            return Ok(node);
        }
        if needs_trust {
            steering.trust = Some(Trust::Trusted);
        }
        nodes.session_node(&steering, Some(&job.outbound.target.origin))
    }
}
