//! The questions that we ask an EVM node.

use alloy::primitives::{Address, B256, Bytes, U64, U128, U256};
use alloy::sol_types::SolCall;
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use crate::error::{Unavailable, VerifyError};
use crate::rpc::{Rpc, RpcError};

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Block {
    pub number: U64,
    pub hash: B256,
    pub timestamp: U64,
    pub base_fee_per_gas: Option<U128>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Log {
    pub address: Address,
    pub topics: Vec<B256>,
    pub data: Bytes,
    pub transaction_hash: B256,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Receipt {
    pub transaction_hash: B256,
    pub block_number: U64,
    pub block_hash: B256,
    pub logs: Vec<Log>,
    status: Option<U64>,
    gas_used: U128,
    effective_gas_price: U128,
    /// What an OP Stack rollup charges for its data, beside gas.
    l1_fee: Option<U128>,
}

impl Receipt {
    pub fn has_succeeded(&self) -> bool {
        self.status == Some(U64::from(1))
    }

    /// What the transaction cost its sender, in wei.
    pub fn cost(&self) -> u128 {
        self.gas_used
            .saturating_mul(self.effective_gas_price)
            .saturating_add(self.l1_fee.unwrap_or_default())
            .to()
    }
}

/// What a transaction called.
#[derive(Deserialize)]
pub struct SentCall {
    pub to: Option<Address>,
    pub input: Bytes,
}

pub struct RpcClient(Rpc);

/// A block's number, or the latest.
fn block_tag(number: Option<U64>) -> Value {
    number.map_or_else(|| json!("latest"), |number| json!(number))
}

/// Tells a call that failed in the EVM from a node that failed.
fn execution(error: RpcError) -> VerifyError {
    const FAILURES: &[&str] =
        &["revert", "out of gas", "outofgas", "gas required exceeds", "invalid opcode", "evm error"];
    match error {
        RpcError::Rejected { code, message }
            if code == 3 || FAILURES.iter().any(|word| message.to_ascii_lowercase().contains(word)) =>
        {
            VerifyError::refused(message)
        }
        other => other.into(),
    }
}

impl RpcClient {
    pub fn new(urls: &[Url]) -> Result<Self, String> {
        Rpc::new(urls).map(Self)
    }

    /// As each URL gives it.
    pub async fn chain_ids(&self) -> Result<Vec<U64>, Unavailable> {
        Ok(self.0.call_each("eth_chainId").await?)
    }

    pub async fn block(&self, number: Option<U64>) -> Result<Block, Unavailable> {
        Ok(self.0.call("eth_getBlockByNumber", json!([block_tag(number), false])).await?)
    }

    /// `None` if the node has no such block.
    pub async fn block_hash(&self, number: U64) -> Result<Option<B256>, Unavailable> {
        Ok(self
            .0
            .call::<Option<Block>>("eth_getBlockByNumber", json!([number, false]))
            .await?
            .map(|block| block.hash))
    }

    /// The number of the newest final block.
    pub async fn finalized(&self) -> Result<U64, Unavailable> {
        /// For a chain that does not say: twice Ethereum's epoch, which is about what that waits.
        const DEPTH: U64 = U64::from_limbs([64]);
        match self.0.call::<Option<Block>>("eth_getBlockByNumber", json!(["finalized", false])).await {
            Ok(block) => Ok(block.map_or(U64::ZERO, |block| block.number)),
            Err(RpcError::Rejected { code: -32602, .. }) => {
                Ok(self.block(None).await?.number.saturating_sub(DEPTH))
            }
            Err(error) => Err(error.into()),
        }
    }

    /// The newest block that has `confirmations`, counting itself.
    pub async fn confirmed_block(&self, confirmations: u64) -> Result<Block, Unavailable> {
        let latest = self.block(None).await?;
        if confirmations <= 1 {
            return Ok(latest);
        }
        self.block(Some(latest.number.saturating_sub(U64::from(confirmations - 1)))).await
    }

    pub async fn has_code(&self, address: Address) -> Result<bool, Unavailable> {
        Ok(!self.0.call::<Bytes>("eth_getCode", json!([address, "latest"])).await?.is_empty())
    }

    pub async fn ether(&self, address: Address) -> Result<U256, Unavailable> {
        Ok(self.0.call("eth_getBalance", json!([address, "latest"])).await?)
    }

    /// Counts the transactions mined by `block`, or without one also those that wait.
    pub async fn transaction_count(&self, address: Address, block: Option<U64>) -> Result<u64, Unavailable> {
        let block = block.map_or_else(|| json!("pending"), |number| json!(number));
        Ok(self.0.call::<U64>("eth_getTransactionCount", json!([address, block])).await?.to())
    }

    pub async fn tip(&self) -> Result<u128, Unavailable> {
        Ok(self.0.call::<U128>("eth_maxPriorityFeePerGas", json!([])).await?.to())
    }

    /// `None` if the contract has no such function.
    pub async fn try_read<C: SolCall>(
        &self,
        contract: Address,
        call: C,
        block: Option<U64>,
    ) -> Result<Option<C::Return>, Unavailable> {
        let params = json!([{"to": contract, "data": Bytes::from(call.abi_encode())}, block_tag(block)]);
        match self.0.call::<Bytes>("eth_call", params).await.map_err(execution) {
            Ok(returned) => Ok(C::abi_decode_returns(&returned).ok()),
            Err(VerifyError::Refused(_)) => Ok(None),
            Err(VerifyError::Unavailable(why)) => Err(Unavailable(why)),
        }
    }

    pub async fn read<C: SolCall>(
        &self,
        contract: Address,
        call: C,
        block: Option<U64>,
    ) -> Result<C::Return, Unavailable> {
        let returned = self.try_read(contract, call, block).await?;
        returned
            .ok_or_else(|| Unavailable(format!("the contract {contract} does not answer {}", C::SIGNATURE)))
    }

    /// Runs a call on the latest block with at most `gas`. `None` if it fails in the EVM.
    pub async fn call(&self, to: Address, data: Bytes, gas: u64) -> Result<Option<Bytes>, Unavailable> {
        let params = json!([{"to": to, "data": data, "gas": U64::from(gas)}, "latest"]);
        match self.0.call::<Bytes>("eth_call", params).await.map_err(execution) {
            Ok(returned) => Ok(Some(returned)),
            Err(VerifyError::Refused(_)) => Ok(None),
            Err(VerifyError::Unavailable(why)) => Err(Unavailable(why)),
        }
    }

    /// Runs a call without sending it. `Refused` if it fails.
    pub async fn estimate_gas(&self, from: Address, to: Address, data: &Bytes) -> Result<u64, VerifyError> {
        let call = json!([{"from": from, "to": to, "data": data}]);
        Ok(self.0.call::<U64>("eth_estimateGas", call).await.map_err(execution)?.to())
    }

    pub async fn send(&self, transaction: &[u8]) -> Result<B256, RpcError> {
        self.0.call("eth_sendRawTransaction", json!([alloy::hex::encode_prefixed(transaction)])).await
    }

    pub async fn transaction(&self, hash: B256) -> Result<Option<SentCall>, Unavailable> {
        Ok(self.0.call("eth_getTransactionByHash", json!([hash])).await?)
    }

    pub async fn receipt(&self, hash: B256) -> Result<Option<Receipt>, Unavailable> {
        Ok(self.0.call("eth_getTransactionReceipt", json!([hash])).await?)
    }

    pub async fn logs(
        &self,
        contract: Address,
        topics: &Value,
        from: u64,
        to: u64,
    ) -> Result<Vec<Log>, RpcError> {
        let filter = json!({"address": contract, "topics": topics, "fromBlock": U64::from(from), "toBlock": U64::from(to)});
        self.0.call("eth_getLogs", json!([filter])).await
    }
}
