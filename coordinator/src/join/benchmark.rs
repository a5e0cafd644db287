//! Timing a node at work that the coordinator can check. Nothing that a node says of its own speed counts.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use futures_util::future::join_all;
use http::header::{CONTENT_TYPE, HOST};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tollmesh_core::digest::Digest;
use tollmesh_core::guard::Guard;
use tollmesh_core::outbound::UpstreamUrl;
use tollmesh_core::shares::{CallerId, LimitReached, Priority};
use tollmesh_engine::EngineError;
use tollmesh_gateway::error::ApiError;
use tollmesh_gateway::upstream::Alpn;
use tollmesh_link::{Benchmark, NOTE_BYTES_MAX, Task, hash_chain, path, payload_digest};
use tollmesh_program::plain;

use crate::error::NodeRouteError;
use crate::link::Link;
use crate::record::{BenchmarkResult, JoinRequest, PASS_MARK};
use crate::state::{Benchmarks, Coordinator};

const ROUNDS: u32 = 20_000;
const FETCHES: u32 = 3;
/// A busy moment on either machine is no reason to turn a node away.
const ATTEMPTS: usize = 3;
const STEP_TIMEOUT: Duration = Duration::from_secs(10);
/// A firewall that drops the probe holds a join up for this long.
const PROBE_TIMEOUT: Duration = Duration::from_secs(4);

/// A join that is challenged again within this time is not measured again.
const REMEMBERED_FOR: Duration = Duration::from_secs(120);
const REMEMBERED_MAX: usize = 1024;

enum Route {
    Link(Arc<Link>),
    Endpoint(UpstreamUrl),
}

/// Up to 50 points for each measure, and 20 of them for each tenfold step.
fn score(hashes_per_second: f64, fetch_millis: f64) -> u8 {
    let points = |ratio: f64| (20.0 * ratio.log10()).clamp(0.0, 50.0);
    (points(hashes_per_second / 1000.0) + points(10_000.0 / fetch_millis)).round() as u8
}

impl Coordinator {
    /// `guard` says which of the node's addresses may be tried.
    pub(crate) async fn benchmark(
        &self,
        form: &JoinRequest,
        guard: Guard,
        payer: CallerId,
    ) -> Result<BenchmarkResult, NodeRouteError> {
        let Benchmarks { turns, passed, .. } = &self.benchmarks;
        passed.lock().retain(|(at, ..)| at.elapsed() < REMEMBERED_FOR);
        if let Some((.., findings)) = passed.lock().iter().find(|(_, known, _)| known == form) {
            return Ok(findings.clone());
        }
        let (_turn, eviction) = turns.take_place(payer, Priority::Normal).map_err(EngineError::from)?;
        tokio::select! {
            findings = self.best_attempt(form, guard) => findings,
            () = eviction.evicted() => Err(EngineError::from(LimitReached { key: turns.key(), is_own_share: false }).into()),
        }
    }

    async fn best_attempt(
        &self,
        form: &JoinRequest,
        guard: Guard,
    ) -> Result<BenchmarkResult, NodeRouteError> {
        let link = self.registry.membership.read().link_of(&form.key).cloned();
        let route = match link {
            Some(link) => Route::Link(link),
            None => Route::Endpoint(form.endpoint(guard).map_err(ApiError::from)?),
        };

        let mut best = BenchmarkResult::default();
        for _ in 0..ATTEMPTS {
            let measured = self.measure(form, &route).await.map_err(|error| NodeRouteError::Benchmark {
                findings: BenchmarkResult::default(),
                reason: plain(&format!("{error:#}")),
            })?;
            best = std::cmp::max_by_key(best, measured, |findings| findings.score);
            if best.score >= PASS_MARK {
                let probes = form.addresses().filter(|address| guard.allows(*address));
                let probes = join_all(probes.map(|address| self.probe(form, address))).await;
                best.answered_on = probes.into_iter().flatten().collect();
                let mut passed = self.benchmarks.passed.lock();
                if passed.len() < REMEMBERED_MAX {
                    passed.push((Instant::now(), form.clone(), best.clone()));
                }
                return Ok(best);
            }
        }
        Err(NodeRouteError::Benchmark {
            findings: best,
            reason: format!("the best of {ATTEMPTS} attempts was too slow"),
        })
    }

    async fn measure(&self, form: &JoinRequest, route: &Route) -> anyhow::Result<BenchmarkResult> {
        let benchmark = benchmark(form, Task::Hash { rounds: ROUNDS });
        let (result, hashing) = self.time(&benchmark, form, route).await?;
        let right = tokio::task::spawn_blocking(move || hash_chain(benchmark.seed, ROUNDS)).await?;
        ensure!(result == right, "the hash chain's answer is wrong");

        let mut fetching = Duration::ZERO;
        for _ in 0..FETCHES {
            let benchmark = Benchmark { seed: self.payload_name(), ..self::benchmark(form, Task::Fetch) };
            let right = payload_digest(&self.payload_of(benchmark.seed));
            let (result, took) = self.time(&benchmark, form, route).await?;
            ensure!(result == right, "a fetch's answer is wrong");
            fetching += took;
        }

        let hashes_per_second = f64::from(ROUNDS) / hashing.as_secs_f64();
        let fetch_millis = (fetching / FETCHES).as_secs_f64() * 1000.0;
        Ok(BenchmarkResult {
            score: score(hashes_per_second, fetch_millis),
            fetch_millis: fetch_millis.ceil() as u32,
            hashes_per_second: hashes_per_second as u64,
            answered_on: Vec::new(),
        })
    }

    /// The signed result, and the time from asking to hearing it. No allowance is made for the way there
    /// and back, since a node could stretch whatever measured that.
    async fn time(
        &self,
        benchmark: &Benchmark,
        form: &JoinRequest,
        route: &Route,
    ) -> anyhow::Result<(Digest, Duration)> {
        let (message, began) = (benchmark.seal(&self.key), Instant::now());
        let asking = async {
            match route {
                Route::Link(link) => Ok(link.ask(path::BENCHMARK, message).await?),
                Route::Endpoint(UpstreamUrl { origin, path, .. }) => {
                    let calling = async {
                        let stream = self.registry.upstream.dialer.connect(origin, Alpn::Http1).await?;
                        post(stream, &origin.authority(), path.as_str(), message).await
                    };
                    calling.await.context("the node has no link open, and test_endpoint failed")
                }
            }
        };
        let answer =
            timeout(STEP_TIMEOUT, asking).await.ok().context("the node did not answer in time")??;
        let took = began.elapsed();
        Ok((benchmark.result(&answer, &form.key).map_err(|why| anyhow!(why))?, took))
    }

    /// The address, if the key's holder answers on it.
    async fn probe(&self, form: &JoinRequest, address: IpAddr) -> Option<IpAddr> {
        let (benchmark, socket) =
            (benchmark(form, Task::Sign), std::net::SocketAddr::new(address, form.port));
        let asking = async {
            post(TcpStream::connect(socket).await?, &socket.to_string(), "/health", benchmark.seal(&self.key))
                .await
        };
        let answer = timeout(PROBE_TIMEOUT, asking).await.ok()?.ok()?;
        (benchmark.result(&answer, &form.key) == Ok(benchmark.seed)).then_some(address)
    }
}

fn benchmark(form: &JoinRequest, task: Task) -> Benchmark {
    Benchmark { task, seed: Digest(rand::random()), rewards: form.rewards.clone() }
}

/// Follows no redirect, or anyone's redirector would answer for a node.
async fn post<S>(stream: S, host: &str, path: &str, message: Vec<u8>) -> anyhow::Result<Bytes>
where
    S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    let (mut sender, driver) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let _driver = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(driver));
    let request =
        http::Request::post(path).header(HOST, host).header(CONTENT_TYPE, "application/octet-stream");
    let response = sender.send_request(request.body(Full::new(Bytes::from(message)))?).await?;
    ensure!(response.status().is_success(), "it answered {}", response.status());
    let body = Limited::new(response.into_body(), NOTE_BYTES_MAX).collect().await;
    Ok(body.map_err(|error| anyhow!("its answer cannot be read: {error}"))?.to_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_score_is_the_documented_formula() {
        let measures = [
            (980_000.0, 42.0),
            (100_000.0, 1000.0),
            (12_000.0, 980.0),
            (1e9, 0.0),
            (1000.0, 0.1),
            (0.0, 1e6),
        ];
        assert_eq!(measures.map(|(hashes, millis)| score(hashes, millis)), [98, 60, 42, 100, 50, 0]);
    }
}
