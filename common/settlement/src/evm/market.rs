//! What a transaction costs on an EVM chain now. All payments share these answers.

use std::sync::Arc;
use std::time::Duration;

use alloy::primitives::{Address, U256, address};
use tollmesh_payments::error::Unavailable;
use tollmesh_payments::evm::contracts::GasPriceOracle;
use tollmesh_payments::evm::rpc::{Block, RpcClient};

use crate::shared_call::SharedCall;

/// The time between blocks on the quickest chains.
const HEAD_MAX_AGE: Duration = Duration::from_millis(200);
/// The tip and a rollup's data fee move slowly.
const EXTRAS_MAX_AGE: Duration = Duration::from_secs(5);
/// Other chains have no contract there, and no data fee. Arbitrum counts its own in gas.
const GAS_PRICE_ORACLE: Address = address!("0x420000000000000000000000000000000000000F");
/// The size of a transaction that redeems an authorization.
const TRANSACTION_BYTES: u64 = 360;

/// In wei.
#[derive(Clone, Copy)]
pub(super) struct GasPrices {
    pub base_fee: u128,
    pub tip: u128,
    /// For a whole transaction, where the others are for each unit of gas.
    pub data_fee: u128,
}

impl GasPrices {
    pub fn cost(&self, gas: u64) -> u128 {
        self.base_fee.saturating_add(self.tip).saturating_mul(gas.into()).saturating_add(self.data_fee)
    }
}

pub(super) struct Market {
    node: Arc<RpcClient>,
    head: SharedCall<Block>,
    extras: SharedCall<(u128, u128)>,
}

impl Market {
    pub fn new(node: Arc<RpcClient>) -> Self {
        Self { node, head: SharedCall::new(HEAD_MAX_AGE), extras: SharedCall::new(EXTRAS_MAX_AGE) }
    }

    pub async fn head(&self) -> Result<Block, Unavailable> {
        self.head.get(self.node.block(None)).await
    }

    pub async fn prices(&self) -> Result<GasPrices, Unavailable> {
        let extras = async {
            let question =
                GasPriceOracle::getL1FeeUpperBoundCall { unsignedSize: U256::from(TRANSACTION_BYTES) };
            let (tip, data_fee) =
                tokio::try_join!(self.node.tip(), self.node.try_read(GAS_PRICE_ORACLE, question, None))?;
            Ok((tip, data_fee.unwrap_or_default().saturating_to()))
        };
        let (head, (tip, data_fee)) = tokio::try_join!(self.head(), self.extras.get(extras))?;
        Ok(GasPrices { base_fee: head.base_fee_per_gas.unwrap_or_default().to(), tip, data_fee })
    }
}
