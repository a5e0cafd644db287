//! Compares an EVM chain with the config.

use alloy::primitives::Address;
use tollmesh_payments::evm::Domain;
use tollmesh_payments::evm::contracts::Token;
use tollmesh_payments::evm::rpc::RpcClient;
use tollmesh_payments::network::Network;

use super::call::MULTICALL3;
use crate::chain::ChainCheckError;

pub(super) async fn check(
    node: &RpcClient,
    network: &Network,
    domain: &Domain,
    submitter: Option<Address>,
    deploys_wallets: bool,
) -> Result<(), ChainCheckError> {
    let token = domain.token;
    let (chain_ids, name, version, decimals, separator, nonce_state) = tokio::try_join!(
        node.chain_ids(),
        node.try_read(token, Token::nameCall {}, None),
        node.try_read(token, Token::versionCall {}, None),
        node.try_read(token, Token::decimalsCall {}, None),
        node.try_read(token, Token::DOMAIN_SEPARATORCall {}, None),
        node.try_read(token, Token::authorizationStateCall::default(), None),
    )?;
    let mut problems = Vec::new();
    if let Some(chain_id) = chain_ids.into_iter().find(|served| *served != domain.chain_id) {
        problems.push(format!("network is {}, but rpc_url serves chain id {chain_id}", network.id()));
    }
    if nonce_state.is_none() {
        problems.push(format!("there is no EIP-3009 token at {token}"));
    }
    if let Some(decimals) = decimals.filter(|&decimals| decimals != network.decimals) {
        problems.push(format!("decimals is {}, but the token has {decimals}", network.decimals));
    }
    // Where the token shows its domain, that is the judge: a few sign under another name than they show.
    if separator != Some(domain.separator) {
        for (key, ours, theirs) in
            [("name", &network.token_name, name), ("version", &network.token_version, version)]
        {
            if let Some(theirs) = theirs.filter(|theirs| theirs != ours) {
                problems.push(format!("token_{key} is {ours:?}, but the contract's {key} is {theirs:?}"));
            }
        }
        if separator.is_some() && problems.is_empty() {
            problems.push("token_name and token_version do not give the token's DOMAIN_SEPARATOR".to_owned());
        }
    }
    if let Some(address) = submitter {
        if node.ether(address).await?.is_zero() {
            problems.push(format!("the key's address {address} has no ether for gas"));
        }
        if node.block(None).await?.base_fee_per_gas.is_none() {
            problems.push("the chain has no EIP-1559 fees, which settling needs".to_owned());
        }
    }
    if deploys_wallets && !node.has_code(MULTICALL3).await? {
        problems.push(format!("wallet_factories needs Multicall3, and there is none at {MULTICALL3}"));
    }
    ChainCheckError::unless_empty(problems)
}
