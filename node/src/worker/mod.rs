//! A node's work for its coordinator: it keeps a link open, and serves what comes down it.

mod benchmark;
mod heartbeat;
mod job;
mod links;
mod name;
mod stats;
mod streamed;
mod tunnel;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{Request, Response, StatusCode};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tollmesh_core::limits::Limits;
use tollmesh_engine::MemoryBudget;
use tollmesh_gateway::config::Config;
use tollmesh_gateway::upstream::Upstream;
use tollmesh_link::Terms;
use tollmesh_link::{StreamError, path, send_message};

use self::stats::{Meter, SeenJobs};
use crate::Membership;
use crate::coordinator_client::CoordinatorClient;
use crate::throttle::Throttle;

/// Beyond the upstream time-out, how long a stop waits for jobs and their reports.
const DRAIN_EXTRA: Duration = Duration::from_secs(5);

type Responder = SendResponse<Bytes>;

pub struct Worker {
    membership: Membership,
    remote: CoordinatorClient,
    upstream: Arc<Upstream>,
    budget: Arc<MemoryBudget>,
    pub(crate) throttle: Arc<Throttle>,
    terms: Terms,
    jobs: Semaphore,
    tunnels: Semaphore,
    seen: Mutex<SeenJobs>,
    meter: Mutex<Meter>,
    welcomed: Notify,
    /// The coordinators may have changed.
    regroup: Notify,
    /// The configured coordinator, and then those that it has named.
    known: Mutex<Vec<CoordinatorClient>>,
    /// Cancelled once the first dial has succeeded or failed.
    dialled: CancellationToken,
    stopping: CancellationToken,
    link: TaskTracker,
}

impl Worker {
    pub fn start(
        membership: Membership,
        config: &Config,
        remote: CoordinatorClient,
        upstream: Arc<Upstream>,
        budget: Arc<MemoryBudget>,
    ) -> Arc<Self> {
        let worker = Arc::new(Self {
            known: Mutex::new(vec![remote.clone()]),
            remote,
            upstream,
            budget,
            throttle: Arc::new(Throttle::new(membership.bandwidth)),
            terms: Terms {
                max_jobs: membership.max_jobs,
                max_tunnels: membership.max_relays,
                request_size: config.limits.request_size,
                reply_size: config.limits.reply_size,
                hosts: config.upstream.allowed_hosts.clone(),
            },
            jobs: Semaphore::new(membership.max_jobs as usize),
            tunnels: Semaphore::new(membership.max_relays as usize),
            seen: Mutex::default(),
            meter: Mutex::new(Meter::new(Instant::now())),
            welcomed: Notify::new(),
            regroup: Notify::new(),
            dialled: CancellationToken::new(),
            stopping: CancellationToken::new(),
            link: TaskTracker::new(),
            membership,
        });
        worker.link.spawn(worker.clone().keep_links());
        worker.link.close();
        tokio::spawn(worker.stopping.clone().run_until_cancelled_owned(worker.clone().keep_beating()));
        worker
    }

    /// Ends once it has a link, or has failed to get one for the first time.
    pub async fn dialled(&self) {
        self.dialled.cancelled().await;
    }

    /// Takes no new job, and finishes those that it has.
    pub async fn stop(&self) {
        self.stopping.cancel();
        let _ = timeout(self.upstream.limits.get().upstream_timeout + DRAIN_EXTRA, self.link.wait()).await;
    }

    /// The sizes that it has told its coordinator stay until a restart.
    pub(crate) fn set_limits(&self, limits: Limits) {
        self.upstream.limits.set(limits);
        self.budget.resize(&limits);
    }

    fn take(self: &Arc<Self>, request: Request<RecvStream>, responder: Responder) {
        let worker = self.clone();
        match request.uri().path() {
            path::JOB => drop(tokio::spawn(worker.job(request.into_body(), responder))),
            path::BENCHMARK => drop(tokio::spawn(worker.trial_on_link(request.into_body(), responder))),
            path::TUNNEL => drop(tokio::spawn(worker.tunnel(request, responder))),
            other => {
                let status = if other == path::WELCOME { StatusCode::OK } else { StatusCode::NOT_FOUND };
                self.welcomed.notify_one();
                self.regroup.notify_one();
                tokio::spawn(respond(responder, status, Vec::new(), Bytes::new()));
            }
        }
    }
}

async fn respond(
    mut responder: Responder,
    status: StatusCode,
    head: Vec<u8>,
    body: Bytes,
) -> Result<(), StreamError> {
    let mut response = Response::new(());
    *response.status_mut() = status;
    send_message(&mut responder.send_response(response, false)?, head, body).await
}
