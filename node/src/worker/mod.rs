//! A node's work for its coordinator: it keeps a link open, and serves what comes down it.

mod heartbeat;
mod job;
mod streamed;
mod tally;
mod trial;
mod tunnel;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{Request, Response, StatusCode};
use parking_lot::Mutex;
use reqwest::Upgraded;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tollmesh_core::link::Terms;
use tollmesh_gateway::budget::Budget;
use tollmesh_gateway::config::Config;
use tollmesh_gateway::link::{self, HANDSHAKE_TIMEOUT, NodeEnd, StreamError, path, send_message};
use tollmesh_gateway::upstream::Upstream;

use self::tally::{Meter, Seen};
use crate::Membership;
use crate::remote::Remote;
use crate::throttle::Throttle;

const REDIAL_FIRST: Duration = Duration::from_millis(100);
const REDIAL_MAX: Duration = Duration::from_secs(3);
/// Beyond the upstream time-out, how long a stop waits for jobs and their reports.
const DRAIN_EXTRA: Duration = Duration::from_secs(5);

type Responder = SendResponse<Bytes>;

pub struct Worker {
    membership: Membership,
    remote: Remote,
    upstream: Arc<Upstream>,
    budget: Arc<Budget>,
    pub(crate) throttle: Arc<Throttle>,
    terms: Terms,
    upstream_timeout: Duration,
    jobs: Semaphore,
    tunnels: Semaphore,
    seen: Mutex<Seen>,
    meter: Mutex<Meter>,
    welcomed: Notify,
    /// Cancelled once the first dial has succeeded or failed.
    dialled: CancellationToken,
    stopping: CancellationToken,
    link: TaskTracker,
}

impl Worker {
    pub fn start(
        membership: Membership,
        config: &Config,
        remote: Remote,
        upstream: Arc<Upstream>,
        budget: Arc<Budget>,
    ) -> Arc<Self> {
        let worker = Arc::new(Self {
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
            upstream_timeout: config.limits.upstream_timeout,
            jobs: Semaphore::new(membership.max_jobs as usize),
            tunnels: Semaphore::new(membership.max_relays as usize),
            seen: Mutex::default(),
            meter: Mutex::new(Meter::new(Instant::now())),
            welcomed: Notify::new(),
            dialled: CancellationToken::new(),
            stopping: CancellationToken::new(),
            link: TaskTracker::new(),
            membership,
        });
        worker.link.spawn(worker.clone().keep_linked());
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
        let _ = timeout(self.upstream_timeout + DRAIN_EXTRA, self.link.wait()).await;
    }

    async fn keep_linked(self: Arc<Self>) {
        let (mut pause, mut last_complaint) = (REDIAL_FIRST, String::new());
        while let Some(dialled) = self.stopping.run_until_cancelled(Box::pin(self.dial())).await {
            self.dialled.cancel();
            match dialled {
                Ok(link) => {
                    tracing::info!("linked to {}", self.membership.coordinator);
                    let began = Instant::now();
                    self.serve(link).await;
                    last_complaint.clear();
                    // A link that is closed as soon as it is made is not dialled ever faster.
                    if began.elapsed() > REDIAL_MAX {
                        pause = REDIAL_FIRST;
                    }
                }
                Err(error) => {
                    let complaint = format!("{error:#}");
                    if complaint != last_complaint {
                        tracing::warn!("there is no link, and dialling goes on: {complaint}");
                    }
                    last_complaint = complaint;
                }
            }
            // At random, so that a restarted coordinator's nodes do not all come at once.
            self.stopping.run_until_cancelled(sleep(pause.mul_f64(rand::random_range(0.5..1.0)))).await;
            pause = (pause * 2).min(REDIAL_MAX);
        }
    }

    async fn dial(&self) -> anyhow::Result<NodeEnd<Upgraded>> {
        let Membership { coordinator_key, key, .. } = &self.membership;
        let dialling = async {
            link::dial(self.remote.upgrade().await?, coordinator_key, key, self.terms.clone()).await
        };
        timeout(HANDSHAKE_TIMEOUT, dialling).await.ok().context("the coordinator did not answer in time")?
    }

    async fn serve(self: &Arc<Self>, mut link: NodeEnd<Upgraded>) {
        // A task of its own, so that the loop below polls no more than it must for each job.
        let mut silence = tokio::spawn(link::watch(link.ping_pong().expect("it is taken once"), || false));
        let mut stop = std::pin::pin!(self.stopping.cancelled());
        let mut is_stopping = false;
        loop {
            tokio::select! {
                biased;
                () = &mut stop, if !is_stopping => {
                    link.graceful_shutdown();
                    is_stopping = true;
                }
                accepted = link.accept() => match accepted {
                    Some(Ok((request, responder))) => self.take(request, responder),
                    _ => break,
                },
                _ = &mut silence => break,
            }
        }
        silence.abort();
        if !is_stopping {
            tracing::warn!("the link was lost");
        }
    }

    fn take(self: &Arc<Self>, request: Request<RecvStream>, responder: Responder) {
        let worker = self.clone();
        match request.uri().path() {
            path::JOB => drop(tokio::spawn(worker.job(request.into_body(), responder))),
            path::TRIAL => drop(tokio::spawn(worker.trial_on_link(request.into_body(), responder))),
            path::TUNNEL => drop(tokio::spawn(worker.tunnel(request, responder))),
            other => {
                let status = if other == path::WELCOME { StatusCode::OK } else { StatusCode::NOT_FOUND };
                self.welcomed.notify_one();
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
