//! Reads from the chain what became of an authorization. A used nonce alone proves nothing, since
//! its payer can spend it on any other transfer.

use alloy::primitives::{Address, B256, U64, U256};
use alloy::sol_types::SolEvent as _;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::Unavailable;
use tollmesh_payments::evm::Authorization;
use tollmesh_payments::evm::contracts::Token;
use tollmesh_payments::evm::rpc::{Block, Log, Receipt, RpcClient};

/// Within what paid plans allow one `eth_getLogs` to cover.
const WINDOW_BLOCKS: u64 = 500;
const WINDOWS_MAX: u64 = 100;
/// How far a chain's clock may be behind ours.
const SKEW_SECONDS: u64 = 600;

/// The transfer that an authorization stands for.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Expected {
    token: [u8; 20],
    from: [u8; 20],
    to: [u8; 20],
    value: [u8; 32],
    nonce: [u8; 32],
}

impl Expected {
    pub fn of(token: Address, authorization: &Authorization) -> Self {
        let Authorization { from, to, value, nonce, .. } = *authorization;
        Self {
            token: token.into(),
            from: from.into(),
            to: to.into(),
            value: value.to_be_bytes(),
            nonce: nonce.0,
        }
    }

    pub fn payer(&self) -> Address {
        self.from.into()
    }

    /// The token logs the nonce and then at once the transfer that used it. Both must match, as one
    /// transaction can carry many authorizations.
    pub fn is_in(&self, receipt: &Receipt) -> bool {
        let (from, to) = (Address::from(self.from).into_word(), Address::from(self.to).into_word());
        let logs: Vec<_> = receipt.logs.iter().filter(|log| log.address == self.token).collect();
        logs.windows(2).any(|pair| {
            pair[0].topics == [Token::AuthorizationUsed::SIGNATURE_HASH, from, B256::from(self.nonce)]
                && pair[1].topics == [Token::Transfer::SIGNATURE_HASH, from, to]
                && pair[1].data[..] == self.value
        })
    }
}

pub(super) enum ChainStatus {
    Unused,
    Expired,
    Paid(B256),
    /// Cancelled, or used for another transfer.
    SpentElsewhere,
    /// Used, in a transaction that the node does not show.
    Untraced,
}

/// What is true as of `head`, of an authorization that was unused at `since`.
pub(super) async fn look(
    node: &RpcClient,
    token: Address,
    authorization: &Authorization,
    since: Timestamp,
    head: Block,
) -> Result<ChainStatus, Unavailable> {
    let Authorization { from, nonce, valid_before, .. } = *authorization;
    if !node.read(token, Token::authorizationStateCall { authorizer: from, nonce }, Some(head.number)).await?
    {
        return Ok(if U256::from(head.timestamp) >= valid_before {
            ChainStatus::Expired
        } else {
            ChainStatus::Unused
        });
    }
    let events = [Token::AuthorizationUsed::SIGNATURE_HASH, Token::AuthorizationCanceled::SIGNATURE_HASH];
    let topics = json!([events, from.into_word(), nonce]);
    let last: u64 = head.number.to();
    let since = since.seconds().saturating_sub(SKEW_SECONDS);
    let logs = match search_windows(node, token, &topics, since, last).await {
        Ok(logs) => logs,
        // Free plans allow as few as five blocks, so the one block is found from the token's state.
        Err(_) => {
            let (mut unused, mut used) = (first_block_from(node, since, last).await?, last);
            while used - unused > 1 {
                let (middle, call) =
                    (unused.midpoint(used), Token::authorizationStateCall { authorizer: from, nonce });
                let is_used = node.try_read(token, call, Some(U64::from(middle))).await? == Some(true);
                *(if is_used { &mut used } else { &mut unused }) = middle;
            }
            node.logs(token, &topics, unused, used).await?
        }
    };
    let Some(log) = logs.first() else { return Ok(ChainStatus::Untraced) };
    Ok(match node.receipt(log.transaction_hash).await? {
        Some(receipt) if Expected::of(token, authorization).is_in(&receipt) => {
            ChainStatus::Paid(log.transaction_hash)
        }
        Some(_) => ChainStatus::SpentElsewhere,
        None => ChainStatus::Untraced,
    })
}

/// The latest window first, and then each from the time `since` on, until one has a log.
async fn search_windows(
    node: &RpcClient,
    token: Address,
    topics: &Value,
    since: u64,
    last: u64,
) -> Result<Vec<Log>, Unavailable> {
    let recent = last.saturating_sub(WINDOW_BLOCKS - 1);
    let mut logs = node.logs(token, topics, recent, last).await?;
    if logs.is_empty() {
        let first = first_block_from(node, since, recent).await?;
        for start in (first..recent).step_by(WINDOW_BLOCKS as usize).take(WINDOWS_MAX as usize) {
            logs = node.logs(token, topics, start, (start + WINDOW_BLOCKS - 1).min(last)).await?;
            if !logs.is_empty() {
                break;
            }
        }
    }
    Ok(logs)
}

/// A block at most one window before the first whose time is `seconds` or later.
async fn first_block_from(node: &RpcClient, seconds: u64, mut high: u64) -> Result<u64, Unavailable> {
    let is_earlier =
        async |number| Ok::<_, Unavailable>(node.block(Some(U64::from(number))).await?.timestamp < seconds);
    // Steps back from the head, so that a node without old blocks is not asked for them.
    let mut step = WINDOW_BLOCKS;
    let mut low = high.saturating_sub(step);
    while low > 0 && !is_earlier(low).await? {
        step *= 2;
        (high, low) = (low, low.saturating_sub(step));
    }
    while high - low > WINDOW_BLOCKS {
        let middle = low.midpoint(high);
        *(if is_earlier(middle).await? { &mut low } else { &mut high }) = middle;
    }
    Ok(low)
}
