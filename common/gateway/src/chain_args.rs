//! The flags with which every paying command chooses its chain.

use tollmesh_payments::client::{Client, Token, Wallet};
use url::Url;

#[derive(Clone, clap::Args)]
pub struct ChainArgs {
    /// Use only this network, such as eip155:8453
    #[arg(long, env = "TOLLMESH_NETWORK")]
    network: Option<String>,
    /// The chain's node [default: the network's public one]
    #[arg(long, env = "TOLLMESH_RPC_URL", hide_env_values = true, value_name = "URL")]
    rpc_url: Option<Url>,
    /// A token that is not built in, and what it is worth
    #[arg(long, value_name = "NETWORK,ADDRESS,DECIMALS,USD")]
    token: Vec<Token>,
}

impl ChainArgs {
    pub fn client(&self, wallet: Wallet) -> Client {
        let mut client = self.token.iter().cloned().fold(Client::new(wallet), Client::token);
        if let Some(network) = &self.network {
            client = client.network(network);
        }
        if let Some(url) = self.rpc_url.clone() {
            client = client.rpc_url(url);
        }
        client
    }
}
