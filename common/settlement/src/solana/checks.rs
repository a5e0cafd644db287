//! Compares a Solana cluster with the config.

use solana_sdk::pubkey::Pubkey;
use tollmesh_payments::network::Network;
use tollmesh_payments::solana::address;
use tollmesh_payments::solana::programs::Mint;
use tollmesh_payments::solana::rpc::RpcClient;

use crate::chain::ChainCheckError;

/// What an account must keep.
pub(super) const RENT_LAMPORTS: u64 = 890_880;
/// The fee for two signatures.
pub(super) const SIGNATURES_LAMPORTS: u64 = 10_000;
const LAMPORTS_MIN: u64 = RENT_LAMPORTS + SIGNATURES_LAMPORTS;
const EXTENSIONS_AT: usize = 166;
const TRANSFER_FEE_EXTENSION: u16 = 1;
/// Where the older and the newer fee stand in that extension.
const BASIS_POINTS_AT: [usize; 2] = [88, 106];

/// Whether a Token-2022 mint withholds part of each transfer, so that less than the price would arrive.
fn takes_a_fee(mint: &[u8]) -> bool {
    let mut rest = mint.get(EXTENSIONS_AT..).unwrap_or_default();
    while let Some((&[a, b, c, d], after)) = rest.split_first_chunk() {
        let Some((value, next)) = after.split_at_checked(u16::from_le_bytes([c, d]).into()) else { break };
        if u16::from_le_bytes([a, b]) == TRANSFER_FEE_EXTENSION {
            return BASIS_POINTS_AT.iter().any(|&at| value.get(at..at + 2) != Some(&[0, 0]));
        }
        rest = next;
    }
    false
}

pub(super) async fn check(
    node: &RpcClient,
    network: &Network,
    fee_payer: Option<Pubkey>,
) -> Result<Mint, ChainCheckError> {
    let (Some(token), Some(pay_to)) = (address(&network.asset.token), address(&network.pay_to)) else {
        return Err(ChainCheckError::Wrong("the network is not a Solana one".to_owned()));
    };
    let (genesis, mint) = tokio::try_join!(node.genesis_hashes(), node.mint(token))?;
    if let Some(served) =
        genesis.iter().map(|hash| format!("solana:{hash:.32}")).find(|served| served != network.id())
    {
        return Err(ChainCheckError::Wrong(format!(
            "network is {}, but rpc_url serves {served}",
            network.id()
        )));
    }
    let (mint, data) =
        mint.ok_or_else(|| ChainCheckError::Wrong(format!("there is no token mint at {token}")))?;
    let mut problems = Vec::new();
    if mint.decimals != network.decimals {
        problems.push(format!("decimals is {}, but the mint has {}", network.decimals, mint.decimals));
    }
    if takes_a_fee(&data) {
        problems.push(format!("the mint {token} takes a transfer fee, so payments would arrive short"));
    }
    let account = mint.account_of(&pay_to);
    if node.tokens(&account).await?.is_none() {
        problems.push(format!(
            "pay_to has no token account: {account} is missing; make it with \
             `spl-token create-account {token} --owner {pay_to}`"
        ));
    }
    if let Some(fee_payer) = fee_payer
        && node.lamports(&fee_payer).await? < LAMPORTS_MIN
    {
        problems.push(format!("the key's address {fee_payer} has no SOL for fees"));
    }
    ChainCheckError::unless_empty(problems).map(|()| mint)
}
