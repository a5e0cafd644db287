//! A node's work for its coordinator: it keeps a link open, and serves what comes down it.

mod benchmark;
mod heartbeat;
mod job;
mod links;
mod name;
mod policy;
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
use tollmesh_core::run::RunId;
use tollmesh_engine::MemoryBudget;
use tollmesh_gateway::config::Config;

use tollmesh_link::{IDLE_SEALED_MAX, RUN_HEADER, StreamError, Terms, path, send_message};

use self::stats::{Meter, SeenJobs};
use self::tunnel::TunnelKind;
use crate::Membership;
use crate::coordinator_client::CoordinatorClient;
use crate::egress::Egress;
use crate::throttle::Throttle;

/// Beyond the upstream time-out, how long a stop waits for jobs and their reports.
const DRAIN_EXTRA: Duration = Duration::from_secs(5);

/// A read or a sealed request that would wait longer for bandwidth is declined, and goes elsewhere.
const BANDWIDTH_DELAY_MAX: Duration = Duration::from_secs(1);

type Responder = SendResponse<Bytes>;

pub struct Worker {
    membership: Membership,
    remote: CoordinatorClient,
    egress: Arc<Egress>,
    budget: Arc<MemoryBudget>,
    pub(crate) throttle: Arc<Throttle>,
    terms: Terms,
    jobs: Semaphore,
    tunnels: Semaphore,
    /// Connections for sealed requests, idle ones included.
    sealed: Semaphore,
    seen: Mutex<SeenJobs>,
    solved_steps: Mutex<SeenJobs>,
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
        egress: Arc<Egress>,
        budget: Arc<MemoryBudget>,
    ) -> Arc<Self> {
        let worker = Arc::new(Self {
            known: Mutex::new(vec![remote.clone()]),
            remote,
            egress,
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
            sealed: Semaphore::new(membership.max_jobs as usize + IDLE_SEALED_MAX),
            seen: Mutex::default(),
            solved_steps: Mutex::default(),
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
        let _ =
            timeout(self.egress.upstream.limits.get().upstream_timeout + DRAIN_EXTRA, self.link.wait()).await;
        // The log's own task has said so, if it cannot be written.
        let _ = self.egress.log.flush().await;
    }

    /// The sizes that it has told its coordinator stay until a restart.
    pub(crate) fn reload(&self, config: &Config, membership: Option<&Membership>) {
        self.egress.upstream.limits.set(config.limits);
        self.budget.resize(&config.limits);
        self.egress.set_policy(membership.unwrap_or(&self.membership).policy(config));
    }

    fn take(self: &Arc<Self>, request: Request<RecvStream>, responder: Responder) {
        let worker = self.clone();
        match request.uri().path() {
            path::JOB => drop(tokio::spawn(worker.job(run_of(&request), request.into_body(), responder))),
            path::BENCHMARK => drop(tokio::spawn(worker.trial_on_link(request.into_body(), responder))),
            path::TUNNEL => drop(self.link.spawn(worker.tunnel(TunnelKind::Relay, request, responder))),
            path::SEALED => drop(self.link.spawn(worker.tunnel(TunnelKind::Sealed, request, responder))),
            path::CONNECT => drop(self.link.spawn(worker.tunnel(TunnelKind::Connect, request, responder))),
            path::POLICY => drop(tokio::spawn(worker.tell_policy(request.into_body(), responder))),
            other => {
                let status = if other == path::WELCOME { StatusCode::OK } else { StatusCode::NOT_FOUND };
                self.welcomed.notify_one();
                self.regroup.notify_one();
                tokio::spawn(respond(responder, status, Vec::new(), Bytes::new()));
            }
        }
    }
}

fn run_of(request: &Request<RecvStream>) -> RunId {
    let run = request.headers().get(RUN_HEADER).and_then(|run| run.to_str().ok()?.parse().ok());
    RunId(run.unwrap_or_default())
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
