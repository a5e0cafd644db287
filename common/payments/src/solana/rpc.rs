//! The questions that we ask a Solana node.

use serde::Deserialize;
use serde_json::{Value, json};
use solana_sdk::hash::Hash;
use solana_sdk::pubkey::Pubkey;
use url::Url;

use super::programs::{Mint, TOKEN, TOKEN_2022};
use super::transfer::Transfer;
use crate::error::Unavailable;
use crate::rpc::Rpc;
use crate::wire::{from_base64, to_base64};

/// A supermajority has voted on it. Solana has never rolled such a block back without a restart.
const COMMITMENT: &str = "confirmed";
const MINT_DECIMALS_AT: usize = 44;
const TOKEN_AMOUNT_AT: usize = 64;

#[derive(Deserialize)]
pub struct InSlot<T> {
    pub context: Context,
    pub value: T,
}

#[derive(Deserialize)]
pub struct Context {
    pub slot: u64,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    pub err: Option<Value>,
    confirmation_status: Option<String>,
}

impl Status {
    pub fn is_final(&self) -> bool {
        self.confirmation_status.as_deref() == Some("finalized")
    }

    pub fn is_confirmed(&self) -> bool {
        matches!(self.confirmation_status.as_deref(), Some("confirmed" | "finalized"))
    }
}

#[derive(Deserialize)]
pub struct Simulation {
    pub err: Option<Value>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SignatureInfo {
    pub signature: String,
    pub err: Option<Value>,
    pub block_time: Option<u64>,
}

#[derive(Deserialize)]
struct Account {
    owner: String,
    data: (String, String),
}

pub struct RpcClient(Rpc);

impl RpcClient {
    pub fn new(urls: &[Url]) -> Result<Self, String> {
        Rpc::new(urls).map(Self)
    }

    /// As each URL gives it.
    pub async fn genesis_hashes(&self) -> Result<Vec<String>, Unavailable> {
        Ok(self.0.call_each("getGenesisHash").await?)
    }

    /// The data of an account that a token program owns, and that program.
    async fn token_data(&self, address: &Pubkey) -> Result<Option<(Pubkey, Vec<u8>)>, Unavailable> {
        let params = json!([address.to_string(), {"encoding": "base64", "commitment": COMMITMENT}]);
        let account: InSlot<Option<Account>> = self.0.call("getAccountInfo", params).await?;
        Ok(account.value.and_then(|Account { owner, data: (data, _) }| {
            let program = owner.parse().ok().filter(|owner| [TOKEN, TOKEN_2022].contains(owner))?;
            Some((program, from_base64(data.as_bytes())?))
        }))
    }

    /// A mint, with all of its data.
    pub async fn mint(&self, address: Pubkey) -> Result<Option<(Mint, Vec<u8>)>, Unavailable> {
        let found = self.token_data(&address).await?;
        Ok(found.and_then(|(program, data)| {
            Some((Mint { address, program, decimals: *data.get(MINT_DECIMALS_AT)? }, data))
        }))
    }

    /// `None` if there is no such token account.
    pub async fn tokens(&self, account: &Pubkey) -> Result<Option<u64>, Unavailable> {
        let found = self.token_data(account).await?;
        Ok(found.and_then(|(_, data)| Some(u64::from_le_bytes(*data.get(TOKEN_AMOUNT_AT..)?.first_chunk()?))))
    }

    pub async fn lamports(&self, address: &Pubkey) -> Result<u64, Unavailable> {
        let params = json!([address.to_string(), {"commitment": COMMITMENT}]);
        Ok(self.0.call::<InSlot<u64>>("getBalance", params).await?.value)
    }

    pub async fn blockhash(&self) -> Result<Hash, Unavailable> {
        #[derive(Deserialize)]
        struct Latest {
            blockhash: String,
        }
        let latest: InSlot<Latest> =
            self.0.call("getLatestBlockhash", json!([{"commitment": COMMITMENT}])).await?;
        latest
            .value
            .blockhash
            .parse()
            .map_err(|_| Unavailable("the chain's node gave a bad blockhash".to_owned()))
    }

    /// Whether a finalized block would still take this blockhash. It says no to a new one, too.
    pub async fn is_valid_when_final(&self, blockhash: &str) -> Result<InSlot<bool>, Unavailable> {
        Ok(self.0.call("isBlockhashValid", json!([blockhash, {"commitment": "finalized"}])).await?)
    }

    /// In seconds.
    pub async fn block_time(&self, slot: u64) -> Result<Option<u64>, Unavailable> {
        Ok(self.0.call("getBlockTime", json!([slot])).await?)
    }

    /// Where the node's history starts.
    pub async fn first_slot(&self) -> Result<u64, Unavailable> {
        Ok(self.0.call("getFirstAvailableBlock", json!([])).await?)
    }

    /// Needs no signatures.
    pub async fn simulate(&self, transfer: &Transfer) -> Result<InSlot<Simulation>, Unavailable> {
        // The newest state knows the newest blockhash that a payer can have seen.
        let config = json!({"encoding": "base64", "sigVerify": false, "commitment": "processed"});
        Ok(self.0.call("simulateTransaction", json!([to_base64(transfer.to_bytes()), config])).await?)
    }

    pub async fn send(&self, transfer: &Transfer) -> Result<String, Unavailable> {
        let config = json!({"encoding": "base64", "preflightCommitment": "processed"});
        Ok(self.0.call("sendTransaction", json!([to_base64(transfer.to_bytes()), config])).await?)
    }

    /// One for each signature, from the last few minutes.
    pub async fn recent_statuses(&self, signatures: &[String]) -> Result<Vec<Option<Status>>, Unavailable> {
        let answer: InSlot<Vec<_>> = self.0.call("getSignatureStatuses", json!([signatures])).await?;
        let statuses = Some(answer.value).filter(|statuses| statuses.len() == signatures.len());
        statuses.ok_or_else(|| Unavailable("the chain's node gave the wrong number of statuses".to_owned()))
    }

    /// Searches the node's whole history, which is slow.
    pub async fn status(&self, signature: &str) -> Result<InSlot<[Option<Status>; 1]>, Unavailable> {
        Ok(self
            .0
            .call("getSignatureStatuses", json!([[signature], {"searchTransactionHistory": true}]))
            .await?)
    }

    /// A page of the transactions that name `address`, newest first, from a node that has reached `slot`.
    pub async fn mentions(
        &self,
        address: &Pubkey,
        before: Option<&str>,
        slot: u64,
    ) -> Result<Vec<SignatureInfo>, Unavailable> {
        let config = json!({"commitment": COMMITMENT, "before": before, "minContextSlot": slot});
        Ok(self.0.call("getSignaturesForAddress", json!([address.to_string(), config])).await?)
    }
}
