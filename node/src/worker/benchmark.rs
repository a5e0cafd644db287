//! Solving the steps of a benchmark, whether they come by the link or by HTTP.

use std::sync::Arc;

use anyhow::{Context, ensure};
use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::routing::post;
use bytes::Bytes;
use h2::RecvStream;
use http::StatusCode;
use tollmesh_link::{Benchmark, BenchmarkAnswer, Task, encode, hash_chain, payload_digest};
use tollmesh_link::{NOTE_BYTES_MAX, StreamError, receive};

use super::{Responder, Worker, respond};

const ROUNDS_MAX: u32 = 10_000_000;

impl Worker {
    /// `POST /health`, and `POST /` for a `test_endpoint` that has no path.
    pub fn routes(self: &Arc<Self>) -> Router {
        let solve =
            post(async |State(worker): State<Arc<Self>>, message: Bytes| worker.answer(&message).await);
        let solve = solve.layer(DefaultBodyLimit::max(NOTE_BYTES_MAX));
        Router::new().route("/health", solve.clone()).route("/", solve).with_state(self.clone())
    }

    pub(super) async fn trial_on_link(
        self: Arc<Self>,
        stream: RecvStream,
        responder: Responder,
    ) -> Result<(), StreamError> {
        let message = receive(stream, NOTE_BYTES_MAX as u64).await?;
        respond(responder, StatusCode::OK, self.answer(&message).await, Bytes::new()).await
    }

    async fn answer(&self, message: &[u8]) -> Vec<u8> {
        encode(
            &self.solve(message).await.unwrap_or_else(|error| BenchmarkAnswer::Refused(format!("{error:#}"))),
        )
    }

    async fn solve(&self, message: &[u8]) -> anyhow::Result<BenchmarkAnswer> {
        let benchmark = Benchmark::open(message, &self.membership.coordinator_key)?;
        let (theirs, ours, seed) = (&benchmark.rewards, &self.membership.rewards, benchmark.seed);
        ensure!(
            theirs.evm == ours.evm
                && theirs.solana == ours.solana
                && (theirs.icp.is_none() || theirs.icp == ours.icp),
            "the join's reward addresses are not those in its config"
        );
        // Anyone can start a join with our reward addresses, keep its steps, and send them here again and again.
        let id = u64::from_le_bytes(seed.0[24..].try_into()?);
        ensure!(self.solved_steps.lock().is_new(id), "it has solved this step already");
        let result = match benchmark.task {
            Task::Sign => seed,
            Task::Hash { rounds } => {
                ensure!(rounds <= ROUNDS_MAX, "the hash chain is too long");
                tokio::task::spawn_blocking(move || hash_chain(seed, rounds)).await?
            }
            Task::Fetch => {
                let payload = self.remote.get(&format!("/node/payload/{seed}")).await?;
                payload_digest(&payload.context("its coordinator has no such payload")?)
            }
        };
        Ok(benchmark.solve(result, &self.membership.key))
    }
}
