//! Keeping one link open to each coordinator: the configured one, or all that share its database.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures_util::future::select_ok;
use parking_lot::Mutex;
use reqwest::Upgraded;
use tokio::time::{sleep, timeout};
use tollmesh_link::{HANDSHAKE_TIMEOUT, NodeEnd};

use super::Worker;
use crate::Membership;
use crate::coordinator_client::CoordinatorClient;

const REDIAL_FIRST: Duration = Duration::from_millis(100);
const REDIAL_MAX: Duration = Duration::from_secs(3);
/// A coordinator says when the others change, so this is only in case that is missed.
const REGROUP_INTERVAL: Duration = Duration::from_secs(300);
const REGROUP_PAUSE: Duration = Duration::from_millis(250);
const COORDINATORS_MAX: usize = 64;
const LINKS_MAX: usize = 2 * COORDINATORS_MAX;

/// By URL, those that have a task, and whether the latest list names them. That list may be stale, so it ends no
/// link that works: it only decides whether one is dialled again.
type Links = Arc<Mutex<BTreeMap<String, bool>>>;

impl Worker {
    pub(super) async fn keep_links(self: Arc<Self>) {
        let links = Links::default();
        let keeping = async {
            loop {
                let named = Box::pin(self.coordinators()).await;
                if let Some(named) = named.or_else(|| links.lock().is_empty().then(Vec::new)) {
                    self.want(&links, if named.is_empty() { vec![self.remote.clone()] } else { named });
                }
                sleep(REGROUP_PAUSE).await;
                let _ = timeout(REGROUP_INTERVAL, self.regroup.notified()).await;
            }
        };
        self.stopping.run_until_cancelled(keeping).await;
    }

    fn want(self: &Arc<Self>, links: &Links, remotes: Vec<CoordinatorClient>) {
        let mut wanted = links.lock();
        wanted.values_mut().for_each(|is_wanted| *is_wanted = false);
        for remote in remotes {
            if let Some(is_wanted) = wanted.get_mut(remote.url()) {
                *is_wanted = true;
            } else if wanted.len() < LINKS_MAX {
                wanted.insert(remote.url().to_owned(), true);
                self.link.spawn(self.clone().keep_linked(remote, links.clone()));
            }
        }
    }

    /// By the first answer; `None` without one.
    async fn coordinators(&self) -> Option<Vec<CoordinatorClient>> {
        let known = self.known.lock().clone();
        let asking = known.iter().map(|remote| Box::pin(remote.get_json("/node/coordinators")));
        let answer = timeout(REDIAL_MAX, select_ok(asking)).await.ok()?.ok()?.0.unwrap_or_default();
        let urls = answer["coordinators"].as_array().into_iter().flatten().filter_map(|url| url.as_str());
        let mut named = Vec::new();
        for url in urls.take(COORDINATORS_MAX) {
            match known.iter().find(|remote| remote.url() == url) {
                Some(remote) => named.push(remote.clone()),
                None => match self.remote.sibling(url, self.egress.upstream.dialer.guard).await {
                    Ok(remote) => named.push(remote),
                    Err(error) => tracing::warn!("one of the coordinators is not dialled: {error:#}"),
                },
            }
        }
        // Those that are gone are still asked, since they may come back when no other is up.
        let mut next = vec![self.remote.clone()];
        for remote in named.iter().chain(&known) {
            if next.len() <= COORDINATORS_MAX && next.iter().all(|other| other.url() != remote.url()) {
                next.push(remote.clone());
            }
        }
        *self.known.lock() = next;
        Some(named)
    }

    async fn keep_linked(self: Arc<Self>, remote: CoordinatorClient, links: Links) {
        let stopping = &self.stopping;
        let (mut pause, mut last_complaint) = (REDIAL_FIRST, String::new());
        while let Some(dialled) = stopping.run_until_cancelled(Box::pin(self.dial(&remote))).await {
            self.dialled.cancel();
            match dialled {
                Ok(link) => {
                    tracing::info!("linked to {}", remote.url());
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
                    self.regroup.notify_one();
                }
            }
            // At random, so that a restarted coordinator's nodes do not all come at once.
            stopping.run_until_cancelled(sleep(pause.mul_f64(rand::random_range(0.5..1.0)))).await;
            pause = (pause * 2).min(REDIAL_MAX);
            let mut wanted = links.lock();
            if !wanted[remote.url()] {
                wanted.remove(remote.url());
                // In case the list was stale.
                return self.regroup.notify_one();
            }
        }
    }

    async fn dial(&self, remote: &CoordinatorClient) -> anyhow::Result<NodeEnd<Upgraded>> {
        let Membership { coordinator_key, key, .. } = &self.membership;
        let dialling = async {
            let upgraded = remote.upgrade().await?;
            let policy = self.egress.policy.borrow().clone();
            let dialled =
                tollmesh_link::dial(upgraded, coordinator_key, key, self.terms.clone(), Some(&policy)).await;
            if dialled.is_err() {
                // A new key is the likeliest cause, and the one that the owner can mend.
                remote.check_key(coordinator_key).await?;
            }
            dialled
        };
        timeout(HANDSHAKE_TIMEOUT, dialling).await.ok().context("the coordinator did not answer in time")?
    }

    async fn serve(self: &Arc<Self>, mut link: NodeEnd<Upgraded>) {
        // A task of its own, so that the loop below polls no more than it must for each job.
        let mut silence = tokio::spawn(tollmesh_link::watch(link.ping_pong().expect("it is taken once")));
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
}
