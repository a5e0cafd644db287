//! JSON-RPC over HTTP, as EVM and Solana nodes speak it, over one URL or several.
//!
//! A call that meets a rate limit slows all calls down, and is tried again. One that meets a passing fault is tried
//! again at the next URL. Every method that we call is safe to repeat.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until};
use tollmesh_program::http_client;
use url::Url;

use crate::error::{Unavailable, VerifyError};
use crate::wire::clip;

/// No further attempt begins after this long.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// For one attempt, where there is another URL to turn to.
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(4);
const RETRY_PAUSE: Duration = Duration::from_millis(150);
/// How often a passing fault is retried, beyond one attempt at each URL.
const RETRIES_MAX: usize = 2;
/// The least and the most time between two calls, once a node has asked us to slow down.
const PACE: (Duration, Duration) = (Duration::from_millis(25), Duration::from_millis(500));
/// The calls that were already on their way are refused too, and must not each slow us further.
const SLOWING_INTERVAL: Duration = Duration::from_millis(500);
const ANSWER_BYTES_MAX: usize = 16 << 20;
const CALLS_AT_ONCE_MAX: usize = 32;
/// A part of a URL that is this long may be an API key.
const SECRET_CHARS_MIN: usize = 6;

#[derive(Debug)]
pub enum RpcError {
    Down(Unavailable),
    /// The node's own answer.
    Rejected {
        code: i64,
        message: String,
    },
}

impl From<RpcError> for Unavailable {
    fn from(error: RpcError) -> Self {
        match error {
            RpcError::Down(why) => why,
            RpcError::Rejected { code, message } => {
                Self(format!("the chain's node answered error {code}: {message}"))
            }
        }
    }
}

impl From<RpcError> for VerifyError {
    fn from(error: RpcError) -> Self {
        Unavailable::from(error).into()
    }
}

enum Failure {
    RateLimited,
    Passing(RpcError),
    Lasting(RpcError),
}

impl Failure {
    fn of(code: i64, message: String) -> Self {
        let says = |words: &[&str]| words.iter().any(|word| message.to_ascii_lowercase().contains(word));
        // A contract chooses its own words for a revert, so those say nothing about the node.
        if code == 3 || says(&["revert"]) {
            return Self::Lasting(RpcError::Rejected { code, message });
        }
        // Providers also give these codes for a range of logs that is too wide, and Solana for a node that lags.
        let is_limit_code =
            matches!(code, 429 | -32005 | -32016) && !says(&["range", "block", "result", "slot", "behind"]);
        if is_limit_code || says(&["rate limit", "too many requests"]) {
            Self::RateLimited
        } else if says(&[
            "header not found",
            "unknown block",
            "block not found",
            "behind",
            "context slot",
            "try again",
            "timeout",
        ]) {
            Self::Passing(RpcError::Rejected { code, message })
        } else {
            Self::Lasting(RpcError::Rejected { code, message })
        }
    }
}

/// Spaces the calls to one URL. It slows down quickly and speeds up slowly, as TCP does.
#[derive(Default)]
struct Pacer {
    interval: Duration,
    next_at: Option<Instant>,
    slowed_at: Option<Instant>,
}

impl Pacer {
    fn reserve(&mut self) -> Option<Instant> {
        let at = (!self.interval.is_zero())
            .then(|| self.next_at.unwrap_or_else(Instant::now).max(Instant::now()))?;
        self.next_at = Some(at + self.interval);
        Some(at)
    }

    fn slow_down(&mut self) {
        if self.slowed_at.is_none_or(|at| at.elapsed() >= SLOWING_INTERVAL) {
            (self.interval, self.slowed_at) =
                ((self.interval * 3 / 2).clamp(PACE.0, PACE.1), Some(Instant::now()));
        }
    }

    fn speed_up(&mut self) {
        self.interval =
            Some(self.interval * 199 / 200).filter(|interval| interval.as_millis() > 0).unwrap_or_default();
    }
}

struct Endpoint {
    http: reqwest::Client,
    url: Url,
    pacer: Mutex<Pacer>,
}

impl Endpoint {
    fn pacer(&self) -> MutexGuard<'_, Pacer> {
        self.pacer.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Some providers quote the API key that they were called with.
    fn without_secrets(&self, message: &str) -> String {
        let url = &self.url;
        let parts =
            [url.username(), url.password().unwrap_or_default(), url.path(), url.query().unwrap_or_default()];
        let words = parts
            .into_iter()
            .flat_map(|part| part.split(['/', '&', '=']))
            .filter(|word| word.len() >= SECRET_CHARS_MIN);
        clip(&words.fold(message.to_owned(), |message, word| message.replace(word, "...")), 200).to_owned()
    }

    async fn call(&self, method: &str, request: &Value) -> Result<Value, Failure> {
        #[derive(Deserialize)]
        struct Answer {
            #[serde(rename = "id")]
            _id: Value,
            #[serde(default)]
            result: Value,
            error: Option<Rejection>,
        }
        #[derive(Deserialize)]
        struct Rejection {
            code: i64,
            message: String,
        }
        let turn = self.pacer().reserve();
        if let Some(turn) = turn {
            sleep_until(turn).await;
        }
        let passing = |why: String| Failure::Passing(down(method, &why));
        let sent = self.http.post(self.url.clone()).json(request).send().await;
        let mut response = sent.map_err(|error| passing(http_client::cause(error)))?;
        if response.status() == reqwest::StatusCode::TOO_MANY_REQUESTS {
            return Err(Failure::RateLimited);
        }
        let body = http_client::read_body(&mut response, ANSWER_BYTES_MAX)
            .await
            .map_err(|error| passing(http_client::cause(error)))?;
        let answer: Answer = serde_json::from_slice(&body.unwrap_or_default())
            .map_err(|_| passing(format!("it answered {} with no JSON-RPC", response.status())))?;
        match answer.error {
            None => Ok(answer.result),
            Some(Rejection { code, message }) => match Failure::of(code, self.without_secrets(&message)) {
                // The key or the plan of this URL is at fault, and another URL may do.
                Failure::Lasting(error) if matches!(response.status().as_u16(), 401..=403 | 500..) => {
                    Err(Failure::Passing(error))
                }
                failure => Err(failure),
            },
        }
    }
}

fn down(method: &str, why: &str) -> RpcError {
    RpcError::Down(Unavailable(format!("the chain's node failed {method}: {why}")))
}

pub struct Rpc {
    endpoints: Vec<Endpoint>,
    /// The one that answered last.
    current: AtomicUsize,
    turns: Semaphore,
}

impl Rpc {
    /// There must be at least one URL.
    pub fn new(urls: &[Url]) -> Result<Self, String> {
        let timeout = if urls.len() > 1 { FAILOVER_TIMEOUT } else { CALL_TIMEOUT };
        let endpoints = urls.iter().map(|url| {
            let http = http_client::client_for(url).timeout(timeout).build().map_err(http_client::cause)?;
            Ok(Endpoint { http, url: url.clone(), pacer: Mutex::default() })
        });
        let endpoints = endpoints.collect::<Result<_, String>>()?;
        Ok(Self { endpoints, current: AtomicUsize::new(0), turns: Semaphore::new(CALLS_AT_ONCE_MAX) })
    }

    pub async fn call<T: DeserializeOwned>(&self, method: &str, params: Value) -> Result<T, RpcError> {
        let _turn = self.turns.acquire().await.expect("the semaphore is never closed");
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        let (began, first, mut faults) = (Instant::now(), self.current.load(Relaxed), 0);
        for attempt in 0.. {
            let place = (first + attempt) % self.endpoints.len();
            let endpoint = &self.endpoints[place];
            let error = match endpoint.call(method, &request).await {
                Ok(result) => {
                    endpoint.pacer().speed_up();
                    self.current.store(place, Relaxed);
                    return serde_json::from_value(result)
                        .map_err(|_| down(method, "its result has the wrong form"));
                }
                Err(Failure::Lasting(error)) => return Err(error),
                Err(Failure::RateLimited) => {
                    endpoint.pacer().slow_down();
                    down(method, "its rate limit was reached")
                }
                Err(Failure::Passing(error)) => {
                    faults += 1;
                    error
                }
            };
            if faults >= self.endpoints.len() + RETRIES_MAX || began.elapsed() >= CALL_TIMEOUT {
                return Err(error);
            }
            if attempt + 1 >= self.endpoints.len() {
                sleep(RETRY_PAUSE).await;
            }
        }
        unreachable!("the attempts end at the time limit")
    }

    /// The result of each URL that answers at the first attempt, and at least one. It is for checking that all of
    /// them serve the same chain.
    pub async fn call_each<T: DeserializeOwned>(&self, method: &str) -> Result<Vec<T>, RpcError> {
        let mut results = vec![self.call(method, json!([])).await?];
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": []});
        for endpoint in self.endpoints.iter().filter(|_| self.endpoints.len() > 1) {
            let answer = tokio::time::timeout(FAILOVER_TIMEOUT / 2, endpoint.call(method, &request)).await;
            results.extend(answer.ok().and_then(|result| serde_json::from_value(result.ok()?).ok()));
        }
        Ok(results)
    }
}
