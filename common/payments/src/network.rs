//! The three families of chains, the networks that are built in, and a network as it is configured.

use std::fmt;
use std::str::FromStr;

use tollmesh_core::money::Rate;
use tollmesh_core::payment::Asset;

#[cfg(feature = "evm")]
use crate::evm;
#[cfg(feature = "icp")]
use crate::icp;
#[cfg(feature = "solana")]
use crate::solana;

/// Chains that share their addresses, keys and form of payment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Family {
    #[cfg(feature = "evm")]
    Evm,
    #[cfg(feature = "solana")]
    Solana,
    #[cfg(feature = "icp")]
    Icp,
}

impl Family {
    /// The families whose features are on.
    pub const ALL: &[Self] = &[
        #[cfg(feature = "evm")]
        Self::Evm,
        #[cfg(feature = "solana")]
        Self::Solana,
        #[cfg(feature = "icp")]
        Self::Icp,
    ];

    pub fn name(self) -> &'static str {
        match self {
            #[cfg(feature = "evm")]
            Self::Evm => "evm",
            #[cfg(feature = "solana")]
            Self::Solana => "solana",
            #[cfg(feature = "icp")]
            Self::Icp => "icp",
        }
    }

    /// `None` unless `network` is a well-formed id in its one spelling.
    pub fn of_network(network: &str) -> Option<Self> {
        match network.split_once(':')? {
            #[cfg(feature = "evm")]
            ("eip155", _) => evm::chain_id(network).map(|_| Self::Evm),
            #[cfg(feature = "solana")]
            ("solana", genesis) => {
                (genesis.len() == 32 && bs58::decode(genesis).into_vec().is_ok()).then_some(Self::Solana)
            }
            #[cfg(feature = "icp")]
            ("icp", _) => icp::ledger_of(network).map(|_| Self::Icp),
            _ => None,
        }
    }

    /// The one spelling of an address of this family.
    pub fn address(self, text: &str) -> Option<String> {
        match self {
            #[cfg(feature = "evm")]
            Self::Evm => evm::address(text).map(|address| address.to_checksum(None)),
            #[cfg(feature = "solana")]
            Self::Solana => solana::address(text).map(|address| address.to_string()),
            #[cfg(feature = "icp")]
            Self::Icp => icp::address(text).map(|address| address.to_text()),
        }
    }

    /// Whether `text`, the asset in an offer or a payment, names `token` on `network`.
    pub fn names_token(self, text: &str, token: &str, network: &str) -> bool {
        // The published ICP server names its asset by the whole network id.
        text == token || text == network || self.address(text).is_some_and(|address| address == token)
    }

    pub fn address_form(self) -> &'static str {
        match self {
            #[cfg(feature = "evm")]
            Self::Evm => "an EVM address: 0x and 40 hex digits",
            #[cfg(feature = "solana")]
            Self::Solana => "a Solana address: 32 bytes in base58",
            #[cfg(feature = "icp")]
            Self::Icp => "a principal, such as ryjl3-tyaaa-aaaaa-aaaba-cai",
        }
    }

    /// The key of an offer's `extra` that names who will submit the payment.
    pub fn submitter_key(self) -> Option<&'static str> {
        match self {
            #[cfg(feature = "evm")]
            Self::Evm => None,
            #[cfg(feature = "solana")]
            Self::Solana => Some("feePayer"),
            #[cfg(feature = "icp")]
            Self::Icp => Some("facilitatorPrincipal"),
        }
    }

    pub fn test_network(self) -> &'static Builtin {
        BUILTIN
            .iter()
            .find(|known| known.family == self && !known.live)
            .expect("each family has a test network")
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Family {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let named = |family: &Self| family.name().eq_ignore_ascii_case(text.trim());
        Self::ALL.iter().copied().find(named).ok_or("expected evm, solana or icp")
    }
}

/// The one spelling of an EVM address, a Solana address or a principal.
pub fn canonical_address(text: &str) -> Option<String> {
    Family::ALL.iter().find_map(|family| family.address(text))
}

pub struct Builtin {
    pub family: Family,
    pub id: &'static str,
    pub name: &'static str,
    pub live: bool,
    pub token: &'static str,
    /// On EVM, the name in the token's EIP-712 domain.
    pub token_name: &'static str,
    pub decimals: u8,
    /// Whether one token counts as one dollar.
    pub pegged: bool,
    /// What a wallet asks when it is given no other endpoint. A daemon never uses it.
    pub public_rpc: &'static str,
}

pub const BUILTIN: &[Builtin] = &[
    #[cfg(feature = "evm")]
    Builtin {
        family: Family::Evm,
        id: "eip155:84532",
        name: "Base Sepolia",
        live: false,
        token: "0x036CbD53842c5426634e7929541eC2318f3dCF7e",
        token_name: "USDC",
        decimals: 6,
        pegged: true,
        public_rpc: "https://sepolia.base.org",
    },
    #[cfg(feature = "evm")]
    Builtin {
        family: Family::Evm,
        id: "eip155:8453",
        name: "Base",
        live: true,
        token: "0x833589fCD6eDb6E08f4c7C32D4f71b54bdA02913",
        token_name: "USD Coin",
        decimals: 6,
        pegged: true,
        public_rpc: "https://mainnet.base.org",
    },
    #[cfg(feature = "evm")]
    Builtin {
        family: Family::Evm,
        id: "eip155:1",
        name: "Ethereum",
        live: true,
        token: "0xA0b86991c6218b36c1d19D4a2e9Eb0cE3606eB48",
        token_name: "USD Coin",
        decimals: 6,
        pegged: true,
        public_rpc: "https://ethereum-rpc.publicnode.com",
    },
    #[cfg(feature = "evm")]
    Builtin {
        family: Family::Evm,
        id: "eip155:80002",
        name: "Polygon Amoy",
        live: false,
        token: "0x41E94Eb019C0762f9Bfcf9Fb1E58725BfB0e7582",
        token_name: "USDC",
        decimals: 6,
        pegged: true,
        public_rpc: "https://rpc-amoy.polygon.technology",
    },
    #[cfg(feature = "evm")]
    Builtin {
        family: Family::Evm,
        id: "eip155:137",
        name: "Polygon",
        live: true,
        token: "0x3c499c542cEF5E3811e1192ce70d8cC03d5c3359",
        token_name: "USD Coin",
        decimals: 6,
        pegged: true,
        public_rpc: "https://polygon-bor-rpc.publicnode.com",
    },
    #[cfg(feature = "evm")]
    Builtin {
        family: Family::Evm,
        id: "eip155:421614",
        name: "Arbitrum Sepolia",
        live: false,
        token: "0x75faf114eafb1BDbe2F0316DF893fd58CE46AA4d",
        token_name: "USD Coin",
        decimals: 6,
        pegged: true,
        public_rpc: "https://sepolia-rollup.arbitrum.io/rpc",
    },
    #[cfg(feature = "evm")]
    Builtin {
        family: Family::Evm,
        id: "eip155:42161",
        name: "Arbitrum One",
        live: true,
        token: "0xaf88d065e77c8cC2239327C5EDb3A432268e5831",
        token_name: "USD Coin",
        decimals: 6,
        pegged: true,
        public_rpc: "https://arb1.arbitrum.io/rpc",
    },
    #[cfg(feature = "evm")]
    Builtin {
        family: Family::Evm,
        id: "eip155:11155420",
        name: "OP Sepolia",
        live: false,
        token: "0x5fd84259d66Cd46123540766Be93DFE6D43130D7",
        token_name: "USDC",
        decimals: 6,
        pegged: true,
        public_rpc: "https://sepolia.optimism.io",
    },
    #[cfg(feature = "evm")]
    Builtin {
        family: Family::Evm,
        id: "eip155:10",
        name: "Optimism",
        live: true,
        token: "0x0b2C639c533813f4Aa9D7837CAf62653d097Ff85",
        token_name: "USD Coin",
        decimals: 6,
        pegged: true,
        public_rpc: "https://mainnet.optimism.io",
    },
    #[cfg(feature = "evm")]
    Builtin {
        family: Family::Evm,
        id: "eip155:43113",
        name: "Avalanche Fuji",
        live: false,
        token: "0x5425890298aed601595a70AB815c96711a31Bc65",
        token_name: "USD Coin",
        decimals: 6,
        pegged: true,
        public_rpc: "https://api.avax-test.network/ext/bc/C/rpc",
    },
    #[cfg(feature = "evm")]
    Builtin {
        family: Family::Evm,
        id: "eip155:43114",
        name: "Avalanche",
        live: true,
        token: "0xB97EF9Ef8734C71904D8002F8b6Bc66Dd9c48a6E",
        token_name: "USD Coin",
        decimals: 6,
        pegged: true,
        public_rpc: "https://api.avax.network/ext/bc/C/rpc",
    },
    #[cfg(feature = "solana")]
    Builtin {
        family: Family::Solana,
        id: "solana:EtWTRABZaYq6iMfeYKouRu166VU2xqa1",
        name: "Devnet",
        live: false,
        token: "4zMMC9srt5Ri5X14GAgXhaHii3GnPAEERYPJgZJDncDU",
        token_name: "USDC",
        decimals: 6,
        pegged: true,
        public_rpc: "https://api.devnet.solana.com",
    },
    #[cfg(feature = "solana")]
    Builtin {
        family: Family::Solana,
        id: "solana:5eykt4UsFv8P8NJdTREpY1vzqKqZKvdp",
        name: "Mainnet",
        live: true,
        token: "EPjFWdd5AufqSSqeM2qN1xzybapC8G4wEGGkZwyTDt1v",
        token_name: "USDC",
        decimals: 6,
        pegged: true,
        public_rpc: "https://api.mainnet-beta.solana.com",
    },
    #[cfg(feature = "icp")]
    Builtin {
        family: Family::Icp,
        id: "icp:1:xafvr-biaaa-aaaai-aql5q-cai",
        name: "TESTICP",
        live: false,
        token: "xafvr-biaaa-aaaai-aql5q-cai",
        token_name: "TESTICP",
        decimals: 8,
        pegged: true,
        public_rpc: "https://icp-api.io",
    },
    #[cfg(feature = "icp")]
    Builtin {
        family: Family::Icp,
        id: "icp:1:ryjl3-tyaaa-aaaaa-aaaba-cai",
        name: "ICP",
        live: true,
        token: "ryjl3-tyaaa-aaaaa-aaaba-cai",
        token_name: "ICP",
        decimals: 8,
        pegged: false,
        public_rpc: "https://icp-api.io",
    },
];

pub fn builtin(network: &str) -> Option<&'static Builtin> {
    BUILTIN.iter().find(|known| known.id == network)
}

/// Only names that v1 clients know: one unknown name makes them reject a whole challenge.
const V1_NAMES: &[(&str, &str)] = &[
    ("eip155:84532", "base-sepolia"),
    ("eip155:8453", "base"),
    ("eip155:43113", "avalanche-fuji"),
    ("eip155:43114", "avalanche"),
    ("eip155:80002", "polygon-amoy"),
    ("eip155:137", "polygon"),
    ("solana:EtWTRABZaYq6iMfeYKouRu166VU2xqa1", "solana-devnet"),
    ("solana:5eykt4UsFv8P8NJdTREpY1vzqKqZKvdp", "solana"),
];

pub fn v1_name(network: &str) -> Option<&'static str> {
    V1_NAMES.iter().find(|(id, _)| *id == network).map(|(_, name)| *name)
}

/// The CAIP-2 id for a v1 name; any other text as it is.
pub fn network_id(name_or_id: &str) -> &str {
    V1_NAMES.iter().find(|(_, name)| *name == name_or_id).map_or(name_or_id, |(id, _)| id)
}

/// A network on which a gateway is paid. Addresses are in their canonical spelling.
#[derive(Clone, Debug)]
pub struct Network {
    pub family: Family,
    pub name: String,
    pub asset: Asset,
    pub decimals: u8,
    pub token_name: String,
    pub token_version: String,
    pub rate: Rate,
    pub pay_to: String,
}

impl Network {
    /// The token's EIP-712 domain, or `None` if this is not an EVM network.
    #[cfg(feature = "evm")]
    pub fn evm_domain(&self) -> Option<evm::Domain> {
        evm::Domain::new(self.id(), &self.asset.token, &self.token_name, &self.token_version)
    }

    pub fn id(&self) -> &str {
        &self.asset.network
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn built_in_networks_are_spelt_canonically() {
        for known in BUILTIN {
            assert_eq!(Family::of_network(known.id), Some(known.family), "{}", known.id);
            assert_eq!(canonical_address(known.token).as_deref(), Some(known.token));
        }
    }

    #[test]
    fn an_address_has_one_spelling() {
        for known in BUILTIN.iter().filter(|known| known.family != Family::Solana) {
            for text in [known.token.to_lowercase(), format!(" {}\n", known.token.to_uppercase())] {
                assert_eq!(canonical_address(&text).as_deref(), Some(known.token), "{text}");
            }
        }
        for text in ["", "0x", "0x036CbD53842c5426634e7929541eC2318f3dCF7", "hello", "xafvr-biaaa"] {
            assert_eq!(canonical_address(text), None, "{text}");
        }
    }
}
