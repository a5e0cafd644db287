//! An ICRC-1 and ICRC-2 ledger, as one identity calls it.

use std::sync::Arc;
use std::time::Duration;

use candid::{CandidType, Nat, Principal};
use ic_agent::agent::CallResponse;
use ic_agent::{Agent, AgentError, Identity, RequestId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;
use tollmesh_core::money::Amount;
use tollmesh_core::time::Timestamp;
use tollmesh_program::http_client;
use url::Url;

use crate::error::Unavailable;
use crate::wire::clip;

const CALL_TIMEOUT: Duration = Duration::from_secs(30);
const ENVELOPE_LIFE: Duration = Duration::from_secs(120);
const ANSWER_BYTES_MAX: usize = 4 << 20;

#[derive(CandidType)]
pub struct Account {
    owner: Principal,
    subaccount: Option<Vec<u8>>,
}

impl From<Principal> for Account {
    fn from(owner: Principal) -> Self {
        Self { owner, subaccount: None }
    }
}

/// The arguments of `icrc2_transfer_from` and, without `from`, of `icrc1_transfer`. Candid lets
/// optional fields be left out, and ignores fields that a method does not know.
#[derive(CandidType)]
pub struct TransferArgs {
    pub from: Account,
    pub to: Account,
    pub amount: Nat,
    pub memo: Option<Vec<u8>>,
    pub created_at_time: Option<u64>,
}

#[derive(CandidType)]
struct AllowanceArgs {
    account: Account,
    spender: Account,
}

#[derive(CandidType)]
struct ApproveArgs {
    spender: Account,
    amount: Nat,
    expires_at: Option<u64>,
}

#[derive(CandidType, Deserialize)]
pub struct Allowance {
    allowance: Nat,
    expires_at: Option<u64>,
}

impl Allowance {
    /// What can still be spent at `time`.
    pub fn at(&self, time: Timestamp) -> Amount {
        if self.expires_at.is_some_and(|expiry| expiry < nanos(time)) {
            Amount::ZERO
        } else {
            amount(&self.allowance)
        }
    }
}

/// The errors of transfers and approvals together.
#[derive(Debug, CandidType, Deserialize)]
pub enum LedgerError {
    BadFee { expected_fee: Nat },
    BadBurn { min_burn_amount: Nat },
    InsufficientFunds { balance: Nat },
    InsufficientAllowance { allowance: Nat },
    AllowanceChanged { current_allowance: Nat },
    Expired { ledger_time: u64 },
    TooOld,
    CreatedInFuture { ledger_time: u64 },
    Duplicate { duplicate_of: Nat },
    TemporarilyUnavailable,
    GenericError { error_code: Nat, message: String },
}

/// A signed call. However often it is sent, it runs at most once, and never after it expires.
#[derive(Clone, Serialize, Deserialize)]
pub struct Envelope {
    bytes: Vec<u8>,
    request_id: [u8; 32],
    pub expires: Timestamp,
}

pub enum Outcome {
    Replied(Result<Nat, LedgerError>),
    /// Certified by the subnet. A ledger that traps part-way through a call may still have made the transfer.
    Rejected(String),
}

pub fn nanos(time: Timestamp) -> u64 {
    time.millis().saturating_mul(1_000_000)
}

pub fn amount(nat: &Nat) -> Amount {
    Amount::new(u128::try_from(&nat.0).unwrap_or(u128::MAX))
}

fn down(error: AgentError) -> Unavailable {
    // A transport error's text holds the URL.
    let cause = match error {
        AgentError::TransportError(_) => "no connection, or no answer in time".to_owned(),
        AgentError::HttpError(answer) => format!("HTTP status {}", answer.status),
        other => clip(&other.to_string(), 200).to_owned(),
    };
    Unavailable(format!("the ledger did not answer: {cause}"))
}

fn encode(argument: impl CandidType) -> Vec<u8> {
    candid::encode_one(argument).expect("our arguments are plain data")
}

fn decode<T: CandidType + DeserializeOwned>(reply: &[u8]) -> Result<T, Unavailable> {
    candid::decode_one(reply).map_err(|_| Unavailable("the ledger's reply has the wrong form".to_owned()))
}

pub struct Ledger {
    agent: Agent,
    id: Principal,
    pub caller: Principal,
    /// Only a replica on this machine is believed about its own root key.
    local_root_key: Option<OnceCell<()>>,
}

impl Ledger {
    pub fn new(url: &Url, id: Principal, identity: Arc<dyn Identity>) -> Result<Self, String> {
        let caller = identity.sender()?;
        let http = http_client::client_for(url).timeout(CALL_TIMEOUT).build().map_err(http_client::cause)?;
        let agent = Agent::builder()
            .with_url(url.as_str())
            .with_http_client(http)
            .with_arc_identity(identity)
            .with_max_response_body_size(ANSWER_BYTES_MAX)
            .with_max_polling_time(CALL_TIMEOUT)
            .build()
            .map_err(|error| down(error).0)?;
        Ok(Self { agent, id, caller, local_root_key: http_client::is_loopback(url).then(OnceCell::new) })
    }

    async fn agent(&self) -> Result<&Agent, Unavailable> {
        if let Some(fetched) = &self.local_root_key {
            fetched.get_or_try_init(|| self.agent.fetch_root_key()).await.map_err(down)?;
        }
        Ok(&self.agent)
    }

    /// `None` if there is no such canister or method.
    async fn try_query<T: CandidType + DeserializeOwned>(
        &self,
        method: &str,
        argument: Vec<u8>,
    ) -> Result<Option<T>, Unavailable> {
        match self.agent().await?.query(&self.id, method).with_arg(argument).call().await {
            Ok(reply) => decode(&reply).map(Some),
            Err(AgentError::UncertifiedReject { reject, .. })
                if matches!(reject.error_code.as_deref(), Some("IC0301" | "IC0536")) =>
            {
                Ok(None)
            }
            Err(error) => Err(down(error)),
        }
    }

    async fn query<T: CandidType + DeserializeOwned>(
        &self,
        method: &str,
        argument: Vec<u8>,
    ) -> Result<T, Unavailable> {
        let reply = self.try_query(method, argument).await?;
        reply.ok_or_else(|| Unavailable(format!("the canister {} does not answer {method}", self.id)))
    }

    /// `None` if the canister is no ledger.
    pub async fn decimals(&self) -> Result<Option<u8>, Unavailable> {
        self.try_query("icrc1_decimals", candid::encode_args(()).expect("nothing to encode")).await
    }

    /// Whether it has ICRC-2's approvals, which every payment needs.
    pub async fn has_approvals(&self) -> Result<bool, Unavailable> {
        let arguments = AllowanceArgs { account: self.caller.into(), spender: self.id.into() };
        Ok(self.try_query::<Allowance>("icrc2_allowance", encode(arguments)).await?.is_some())
    }

    pub async fn fee(&self) -> Result<Amount, Unavailable> {
        Ok(amount(&self.query("icrc1_fee", candid::encode_args(()).expect("nothing to encode")).await?))
    }

    pub async fn balance(&self, owner: Principal) -> Result<Amount, Unavailable> {
        Ok(amount(&self.query("icrc1_balance_of", encode(Account::from(owner))).await?))
    }

    pub async fn allowance(&self, owner: Principal, spender: Principal) -> Result<Allowance, Unavailable> {
        self.query(
            "icrc2_allowance",
            encode(AllowanceArgs { account: owner.into(), spender: spender.into() }),
        )
        .await
    }

    /// Replaces any earlier approval of this spender.
    pub async fn approve(
        &self,
        spender: Principal,
        amount: Amount,
        until: Timestamp,
    ) -> Result<(), Unavailable> {
        let arguments = ApproveArgs {
            spender: spender.into(),
            amount: amount.units().into(),
            expires_at: Some(nanos(until)),
        };
        match self.send(&self.sign("icrc2_approve", arguments)?).await? {
            Outcome::Replied(Ok(_)) => Ok(()),
            Outcome::Replied(Err(error)) => {
                Err(Unavailable(format!("the ledger refused the approval: {error:?}")))
            }
            Outcome::Rejected(why) => Err(Unavailable(format!("the ledger rejected the approval: {why}"))),
        }
    }

    pub fn sign(&self, method: &str, arguments: impl CandidType) -> Result<Envelope, Unavailable> {
        let call =
            self.agent.update(&self.id, method).with_arg(encode(arguments)).expire_after(ENVELOPE_LIFE);
        let signed = call.sign().map_err(down)?;
        Ok(Envelope {
            request_id: *signed.request_id,
            expires: Timestamp::from_millis(signed.ingress_expiry / 1_000_000),
            bytes: signed.signed_update,
        })
    }

    /// After an error the call may have run, or may still.
    pub async fn send(&self, envelope: &Envelope) -> Result<Outcome, Unavailable> {
        let agent = self.agent().await?;
        let reply = match agent.update_signed(self.id, envelope.bytes.clone()).await {
            Ok(CallResponse::Response(reply)) => Ok(reply),
            Ok(CallResponse::Poll(_)) => {
                agent.wait(&RequestId::new(&envelope.request_id), self.id).await.map(|(reply, _)| reply)
            }
            Err(error) => Err(error),
        };
        match reply {
            Ok(reply) => decode(&reply).map(Outcome::Replied),
            Err(AgentError::CertifiedReject { reject, .. }) => {
                Ok(Outcome::Rejected(clip(&reject.reject_message, 200).to_owned()))
            }
            Err(error) => Err(down(error)),
        }
    }
}
