//! The body of `POST /node/join`.

use std::net::{Ipv4Addr, Ipv6Addr};

use serde_json::{Value, json};
use tollmesh_core::bad_request::RequestError;
use tollmesh_core::guard::Guard;
use tollmesh_core::outbound::{Schemes, UpstreamUrl};
use tollmesh_gateway::error::ApiError;
use tollmesh_link::rewards;
use tollmesh_link::{Algorithm, PublicKey};

use crate::record::JoinRequest;
use tollmesh_gateway::fields::{Fields, invalid};

const REQUIRED: [&str; 8] =
    ["pubkey_pem", "alg", "ipv6", "port", "test_endpoint", "contact", "evm_address", "solana_address"];
const TEXT_MAX: usize = 256;
const LONG_TEXT_MAX: usize = 2048;
const REGION_MAX: usize = 64;

impl JoinRequest {
    /// Of what [`Self::read`] reads.
    pub fn schema() -> Value {
        let text = |meaning: &str| json!({"type": "string", "description": meaning});
        json!({
            "type": "object",
            "properties": {
                "pubkey_pem": text("The node's public key"),
                "alg": {"enum": ["ed25519", "secp256k1"]},
                "ipv6": text("Its address; :: for none"),
                "ipv4": text("Its address"),
                "port": {"type": "integer", "minimum": 1, "maximum": u16::MAX},
                "test_endpoint": text("The URL at which it is benchmarked"),
                "contact": text("How its operator is reached"),
                "region": text("Such as eu-west"),
                "evm_address": text("Where it is paid, or none"),
                "solana_address": text("Where it is paid, or none"),
                "icp_address": text("Where it is paid"),
            },
            "required": REQUIRED,
        })
    }

    pub fn read(fields: &Fields) -> Result<Self, ApiError> {
        fields.require(&REQUIRED)?;
        let text = |name, most| fields.text(name, most).map(Option::unwrap_or_default);

        let algorithm: Algorithm = text("alg", TEXT_MAX)?
            .parse()
            .map_err(|_| invalid("alg", "must be \"secp256k1\" or \"ed25519\""))?;
        let ipv6 =
            text("ipv6", TEXT_MAX)?.trim_start_matches('[').trim_end_matches(']').parse::<Ipv6Addr>().ok();
        let ipv6 = ipv6.filter(|address| address.to_ipv4_mapped().is_none());
        let ipv6 =
            ipv6.ok_or_else(|| invalid("ipv6", "must be an IPv6 address, with colons; \"::\" means none"))?;
        let ipv4 = fields.text("ipv4", TEXT_MAX)?.map(str::parse::<Ipv4Addr>).transpose();
        let ipv4 = ipv4.map_err(|_| invalid("ipv4", "must be an IPv4 address"))?;
        let port = fields.number("port").ok().flatten().and_then(|port| u16::try_from(port.as_u64()?).ok());
        let port = port
            .filter(|port| *port != 0)
            .ok_or_else(|| invalid("port", "must be a number from 1 to 65535"))?;
        let icp = fields.text("icp_address", TEXT_MAX)?;
        let rewards = rewards(text("evm_address", TEXT_MAX)?, text("solana_address", TEXT_MAX)?, icp)
            .map_err(|(name, message)| invalid(name, message))?;

        let key = PublicKey::from_pem(text("pubkey_pem", LONG_TEXT_MAX)?).ok_or_else(|| {
            invalid(
                "pubkey_pem",
                "must be an Ed25519 or secp256k1 public key, as `openssl pkey -pubout` writes it",
            )
        })?;
        if key.algorithm() != algorithm {
            return Err(invalid(
                "alg",
                &format!("is {algorithm}, but the key in pubkey_pem is {}", key.algorithm()),
            ));
        }
        // Callers name regions in a header, as a comma list.
        let region = fields.text("region", REGION_MAX)?;
        let is_listable = |byte: u8| byte == b' ' || (byte.is_ascii_graphic() && byte != b',');
        if region.is_some_and(|region| !region.bytes().all(is_listable)) {
            return Err(invalid("region", "must be one name in ASCII, such as \"eu-west\""));
        }

        let form = Self {
            key,
            ipv6,
            ipv4,
            port,
            test_endpoint: text("test_endpoint", LONG_TEXT_MAX)?.to_owned(),
            contact: text("contact", TEXT_MAX)?.to_owned(),
            region: region.map(str::to_owned),
            rewards,
        };
        // Whether it may be called matters only if it has to be.
        match form.endpoint(Guard::default()) {
            Err(error @ RequestError::Invalid(_)) => Err(error.into()),
            _ => Ok(form),
        }
    }

    pub fn endpoint(&self, guard: Guard) -> Result<UpstreamUrl, RequestError> {
        UpstreamUrl::parse("test_endpoint", &self.test_endpoint, Schemes::Http, guard)
            .map(|(target, _)| target)
    }
}
