//! A node of the test's own, which speaks the protocol as far as a test wants it to.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use axum::Router;
use axum::routing::post;
use bytes::Bytes;
use h2::server::SendResponse;
use h2::{RecvStream, SendStream};
use http::Request;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tollmesh_core::digest::Digest;
use tollmesh_core::guard::Guard;
use tollmesh_link::{
    Algorithm, Assignment, Benchmark, PROTOCOL, Policy, PublicKey, SecretKey, Task, Terms, encode,
    hash_chain, payload_digest,
};
use tollmesh_link::{dial, path, receive};
use tollmesh_payments::client::{Family, Wallet};
use tollmesh_tests::{Call, Client, Daemon, Payer, Reply, eventually};

/// How it answers the benchmark.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Conduct {
    Honest,
    /// Answers at once, with a made-up result.
    SkipsTheHashing,
    SkipsTheFetch,
    /// Does the work, and signs with another key.
    SignsWithAnotherKey,
    /// Sends figures in place of an answer.
    ClaimsAScore,
    Dawdles,
}

pub struct Impostor {
    pub key: SecretKey,
    /// A join's body, whose `test_endpoint` answers. Nothing answers on its `ipv6`.
    pub form: Value,
    /// While a test holds this, no trial is answered.
    pub pause: Arc<tokio::sync::Mutex<()>>,
    trials: Arc<AtomicUsize>,
    coordinator: Client,
    pinned: PublicKey,
    tasks: JoinSet<()>,
}

fn new_key() -> SecretKey {
    SecretKey::from_seed(Algorithm::Ed25519, rand::random())
}

impl Impostor {
    pub async fn start(coordinator: &Daemon, conduct: Conduct) -> Self {
        let about = coordinator.get("/node/link").await.json();
        let pinned = PublicKey::from_hex(about["coordinator_key"].as_str().unwrap()).unwrap();
        let (key, listener) = (new_key(), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let address = listener.local_addr().unwrap();
        let form = json!({
            "pubkey_pem": key.public_pem(),
            "alg": "ed25519",
            "ipv6": "2001:db8::1",
            "ipv4": "127.0.0.1",
            "port": address.port(),
            "test_endpoint": format!("http://{address}/health"),
            "contact": "ops@example.com",
            "evm_address": Payer::random().address(),
            "solana_address": Wallet::generate(Family::Solana).address(),
        });
        let (coordinator, tasks) = (Client::new(coordinator.url()), JoinSet::new());
        let mut this =
            Self { key, form, pause: Arc::default(), trials: Arc::default(), coordinator, pinned, tasks };

        let signer = if conduct == Conduct::SignsWithAnotherKey { new_key() } else { this.key.clone() };
        let (client, pinned) = (this.coordinator.clone(), this.pinned.clone());
        let (pause, trials) = (this.pause.clone(), this.trials.clone());
        let solve = move |message: Bytes| async move {
            trials.fetch_add(1, SeqCst);
            drop(pause.lock().await);
            let trial = Benchmark::open(&message, &pinned).unwrap();
            let result = match (trial.task, conduct) {
                (_, Conduct::ClaimsAScore) => {
                    return br#"{"score":100,"hashes_per_second":9000000}"#.to_vec();
                }
                (Task::Hash { .. }, Conduct::SkipsTheHashing) | (Task::Fetch, Conduct::SkipsTheFetch) => {
                    Digest([7; 32])
                }
                (Task::Hash { rounds }, _) => hash_chain(trial.seed, rounds),
                (Task::Fetch, _) => {
                    payload_digest(&client.get(&format!("/node/payload/{}", trial.seed)).await.body)
                }
                (Task::Sign, _) => trial.seed,
            };
            if conduct == Conduct::Dawdles {
                sleep(Duration::from_millis(700)).await;
            }
            encode(&trial.solve(result, &signer))
        };
        this.tasks.spawn(async {
            axum::serve(listener, Router::new().route("/health", post(solve))).await.unwrap()
        });
        this
    }

    pub fn id(&self) -> String {
        self.key.public().node_id().to_string()
    }

    pub fn trials(&self) -> usize {
        self.trials.load(SeqCst)
    }

    pub async fn until_tried(&self) {
        eventually("the benchmark begins", async || self.trials() > 0).await;
    }

    /// Unpaid.
    pub fn join(&self) -> Call {
        self.coordinator.post("/node/join", self.form.to_string())
    }

    /// With a payment at the present price.
    pub async fn paid_join(&self) -> Call {
        self.join().paying(&Payer::random().sign(&self.join().await.challenge()))
    }

    pub fn heartbeat(&self, body: &str) -> Call {
        self.coordinator.post(&format!("/node/heartbeat/{}", self.id()), body.to_owned())
    }

    pub fn sign(&self, action: &str, body: &str, at: tollmesh_core::time::Timestamp) -> String {
        tollmesh_link::Call { coordinator: &self.pinned, action, body: body.as_bytes() }.sign(&self.key, at)
    }

    pub async fn status(&self) -> Reply {
        self.coordinator.get(&format!("/node/status/{}", self.id())).await
    }

    /// Opens a link as a release 1 node does, on which `answer` is given each job's id and the stream for its report.
    pub async fn link<F>(&mut self, answer: impl Fn(u64, SendStream<Bytes>) -> F + Clone + Send + 'static)
    where
        F: Future<Output = ()> + Send,
    {
        let take = move |request: Request<RecvStream>, mut responder: SendResponse<Bytes>| {
            let answer = answer.clone();
            async move {
                if request.uri().path() == path::JOB {
                    let message = receive(request.into_body(), 1 << 20).await.unwrap();
                    let (job, _) = Assignment::read(&message, Guard::default()).unwrap();
                    answer(job.id, responder.send_response(http::Response::new(()), false).unwrap()).await;
                }
            }
        };
        self.link_with(None, take).await;
    }

    /// Opens a link, on which `take` is given each stream. With a `policy`, it says that it carries sealed requests.
    pub async fn link_with<F>(
        &mut self,
        policy: Option<Policy>,
        take: impl Fn(Request<RecvStream>, SendResponse<Bytes>) -> F + Send + 'static,
    ) where
        F: Future<Output = ()> + Send + 'static,
    {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        let request = http.get(format!("{}/node/link", self.coordinator.url()));
        let response =
            request.header("connection", "upgrade").header("upgrade", PROTOCOL).send().await.unwrap();
        let terms = Terms {
            max_jobs: 100,
            max_tunnels: 100,
            request_size: 1 << 30,
            reply_size: 1 << 30,
            hosts: Default::default(),
        };
        let upgraded = response.upgrade().await.unwrap();
        let mut link = dial(upgraded, &self.pinned, &self.key, terms, policy.as_ref()).await.unwrap();
        self.tasks.spawn(async move {
            while let Some(Ok((request, responder))) = link.accept().await {
                tokio::spawn(take(request, responder));
            }
        });
        eventually("it is linked", async || self.status().await.json()["linked"] == true).await;
    }
}
