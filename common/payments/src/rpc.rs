//! JSON-RPC over HTTP, as EVM and Solana nodes speak it.

use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tollmesh_program::http_client;
use url::Url;

use crate::error::{Unavailable, VerifyError};
use crate::wire::clip;

const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const ANSWER_BYTES_MAX: usize = 16 << 20;
/// Providers answer a flood with 429, so further calls wait their turn, within their caller's deadline.
const CALLS_AT_ONCE_MAX: usize = 32;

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

pub struct Rpc {
    http: reqwest::Client,
    url: Url,
    turns: Semaphore,
}

impl Rpc {
    pub fn new(url: &Url) -> Result<Self, String> {
        let http = http_client::client_for(url).timeout(CALL_TIMEOUT).build().map_err(http_client::cause)?;
        Ok(Self { http, url: url.clone(), turns: Semaphore::new(CALLS_AT_ONCE_MAX) })
    }

    pub async fn call<T: DeserializeOwned>(&self, method: &str, params: Value) -> Result<T, RpcError> {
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

        let down =
            |why: String| RpcError::Down(Unavailable(format!("the chain's node failed {method}: {why}")));
        let _turn = self.turns.acquire().await.expect("the semaphore is never closed");
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        let sent = self.http.post(self.url.clone()).json(&request).send().await;
        let mut response = sent.map_err(|error| down(http_client::cause(error)))?;
        let body = http_client::read_body(&mut response, ANSWER_BYTES_MAX)
            .await
            .map_err(|error| down(http_client::cause(error)))?;
        let answer: Answer = serde_json::from_slice(&body.unwrap_or_default())
            .map_err(|_| down(format!("it answered {} with no JSON-RPC", response.status())))?;
        match answer.error {
            Some(Rejection { code, message }) => {
                Err(RpcError::Rejected { code, message: clip(&message, 200).to_owned() })
            }
            None => serde_json::from_value(answer.result)
                .map_err(|_| down("its result has the wrong form".to_owned())),
        }
    }
}
