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
use tollmesh_payments::rpc::RpcError;

/// How many blocks one `eth_getLogs` covers, on ever smaller RPC plans. The next is tried when one is refused.
const WINDOW_BLOCKS: [u64; 4] = [500, 100, 10, 5];
const WINDOWS_MAX: usize = 200;
/// How far a chain's clock is usually behind ours, at most.
const USUAL_SKEW_SECONDS: u64 = 10;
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

    /// For any other call, which only has to succeed. `payer` is who could make it fail.
    pub fn success(payer: Address) -> Self {
        Self { token: [0; 20], from: payer.into(), to: [0; 20], value: [0; 32], nonce: [0; 32] }
    }

    pub fn is_transfer(&self) -> bool {
        self.token != [0; 20]
    }

    pub fn payer(&self) -> Address {
        self.from.into()
    }

    /// The token logs the nonce and then at once the transfer that used it. Both must match, as one
    /// transaction can carry many authorizations.
    pub fn is_in(&self, receipt: &Receipt) -> bool {
        if !self.is_transfer() {
            return receipt.has_succeeded();
        }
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
    Paid(Box<Receipt>),
    /// Cancelled, or used for another transfer.
    SpentElsewhere,
    /// Used, in a transaction that the node does not show.
    Untraced,
}

/// What is true as of `head`, of an authorization that was unused at `since`.
pub(super) async fn status_on_chain(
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
    let logs = search(node, token, (&topics, &|_: &Log| true), since.seconds(), head.number.to()).await?;
    let Some(log) = logs.first() else { return Ok(ChainStatus::Untraced) };
    Ok(match node.receipt(log.transaction_hash).await? {
        Some(receipt) if Expected::of(token, authorization).is_in(&receipt) => {
            ChainStatus::Paid(Box::new(receipt))
        }
        Some(_) => ChainStatus::SpentElsewhere,
        None => ChainStatus::Untraced,
    })
}

/// The transactions, from about `since` on, in which `token` moved exactly `amount` between two parties.
pub(super) async fn find_transfers(
    node: &RpcClient,
    token: Address,
    [from, to]: [Address; 2],
    amount: u128,
    since: Timestamp,
) -> Result<Vec<B256>, Unavailable> {
    let topics = json!([Token::Transfer::SIGNATURE_HASH, from.into_word(), to.into_word()]);
    let is_wanted = |log: &Log| log.data[..] == U256::from(amount).to_be_bytes::<32>();
    let logs =
        search(node, token, (&topics, &is_wanted), since.seconds(), node.block(None).await?.number.to())
            .await?;
    Ok(logs.iter().map(|log| log.transaction_hash).collect())
}

/// Reads logs and block headers only, which a node keeps long after it has dropped the state of those blocks.
async fn search(
    node: &RpcClient,
    token: Address,
    (topics, is_wanted): (&Value, &(dyn Fn(&Log) -> bool + Sync)),
    since: u64,
    last: u64,
) -> Result<Vec<Log>, Unavailable> {
    let mut windows = WINDOW_BLOCKS.into_iter().peekable();
    let (window, recent, mut logs) = loop {
        let window = windows.next().expect("the loop ends with the last window");
        let recent = last.saturating_sub(window - 1);
        match node.logs(token, topics, recent, last).await {
            Err(RpcError::Rejected { .. }) if windows.peek().is_some() => {}
            logs => break (window, recent, logs?),
        }
    };
    logs.retain(is_wanted);
    // Most likely it is just after the payment was verified. Only a chain with a late clock has it before that.
    let mut end = recent;
    for skew in [USUAL_SKEW_SECONDS, SKEW_SECONDS] {
        if !logs.is_empty() {
            break;
        }
        let first = first_block_from(node, since.saturating_sub(skew), end, window).await?;
        for start in (first..end).step_by(window as usize).take(WINDOWS_MAX) {
            logs = node.logs(token, topics, start, (start + window - 1).min(last)).await?;
            logs.retain(is_wanted);
            if !logs.is_empty() {
                break;
            }
        }
        end = first;
    }
    Ok(logs)
}

/// A block at most one window before the first whose time is `seconds` or later.
async fn first_block_from(
    node: &RpcClient,
    seconds: u64,
    mut high: u64,
    window: u64,
) -> Result<u64, Unavailable> {
    let is_earlier =
        async |number| Ok::<_, Unavailable>(node.block(Some(U64::from(number))).await?.timestamp < seconds);
    // Steps back from the head, so that a node without old blocks is not asked for them.
    let mut step = window;
    let mut low = high.saturating_sub(step);
    while low > 0 && !is_earlier(low).await? {
        step *= 2;
        (high, low) = (low, low.saturating_sub(step));
    }
    while high - low > window {
        let middle = low.midpoint(high);
        *(if is_earlier(middle).await? { &mut low } else { &mut high }) = middle;
    }
    Ok(low)
}

/// Whether a receipt has a transfer of `token` for `amount`, between those of the two parties that are given.
pub(super) fn has_transfer(
    receipt: &Receipt,
    token: Address,
    parties: [Option<Address>; 2],
    amount: U256,
) -> bool {
    receipt.logs.iter().any(|log| {
        let is_party =
            |(topic, party): (&B256, Option<Address>)| party.is_none_or(|party| *topic == party.into_word());
        log.address == token
            && log.topics.first() == Some(&Token::Transfer::SIGNATURE_HASH)
            && log.topics[1..].iter().zip(parties).all(is_party)
            && log.data[..] == amount.to_be_bytes::<32>()
    })
}
