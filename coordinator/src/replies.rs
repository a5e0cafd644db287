//! What the public node routes answer.

use std::net::{Ipv4Addr, Ipv6Addr};

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Number;
use tollmesh_core::node::NodeId;
use tollmesh_gateway::respond::Dollars;

use crate::membership::{Member, Membership};
use crate::record::{JoinRequest, Record};
use crate::state::Coordinator;
use crate::terms::Terms;

#[derive(Serialize, JsonSchema)]
pub struct Nodes {
    pub total: usize,
    /// In dollars.
    pub current_join_price: u32,
    pub terms: Terms,
    pub nodes: Vec<Listed>,
}

#[derive(Serialize, JsonSchema)]
pub struct Listed {
    #[serde(flatten)]
    pub node: Node,
    #[serde(flatten)]
    pub profile: NodeProfile,
}

#[derive(Serialize, JsonSchema)]
pub struct Status {
    #[serde(flatten)]
    pub node: Node,
    pub capabilities: Capabilities,
    pub updated_at: String,
    pub earnings: Vec<Earnings>,
}

#[derive(Serialize, JsonSchema)]
pub struct Node {
    node_id: String,
    domain: String,
    /// `active` or `inactive`.
    status: &'static str,
    linked: bool,
    trusted: bool,
    earnings_percent: u64,
    region: Option<String>,
    created_at: String,
    heartbeat: LastHeartbeat,
}

#[derive(Serialize, JsonSchema)]
struct LastHeartbeat {
    last_seen: String,
    rps: Option<Number>,
    p95_ms: Option<Number>,
    version: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct NodeProfile {
    benchmark_score: u8,
    ipv6: Ipv6Addr,
    ipv4: Option<Ipv4Addr>,
    port: u16,
}

#[derive(Serialize, JsonSchema)]
pub struct Capabilities {
    #[serde(flatten)]
    pub profile: NodeProfile,
    /// In milliseconds.
    pub fetch_latency: u32,
    /// In hashes a second.
    pub cpu_performance: u64,
}

/// `earned` and `paid` are in the asset's smallest unit.
#[derive(Serialize, JsonSchema)]
pub struct Earnings {
    pub network: String,
    pub asset: String,
    pub earned: String,
    pub paid: String,
    pub earned_usd: Option<Dollars>,
    pub paid_usd: Option<Dollars>,
}

#[derive(Serialize, JsonSchema)]
pub struct Joined {
    pub success: bool,
    pub node_id: String,
    pub domain: String,
    pub status: &'static str,
    #[serde(flatten)]
    pub profile: NodeProfile,
    /// In dollars.
    pub price_paid: u32,
    pub earnings_percent: u64,
    pub processing_time_ms: u64,
    pub next_steps: Vec<String>,
    /// The addresses on which the node did not answer, and which therefore have no DNS record.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(default)]
    pub addresses_without_dns: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct HeartbeatAck {
    pub success: bool,
    pub node_id: String,
    pub message: &'static str,
    /// In seconds.
    pub next_heartbeat_in: u64,
}

impl NodeProfile {
    pub fn of(Record { form: JoinRequest { ipv6, ipv4, port, .. }, findings, .. }: &Record) -> Self {
        Self { benchmark_score: findings.score, ipv6: *ipv6, ipv4: *ipv4, port: *port }
    }

    /// Without the addresses on which it did not answer, since those may be its owner's home.
    pub fn public(record: &Record) -> Self {
        let all = Self::of(record);
        let ipv6 = if record.is_public(all.ipv6) { all.ipv6 } else { Ipv6Addr::UNSPECIFIED };
        Self { ipv6, ipv4: all.ipv4.filter(|ipv4| record.is_public(*ipv4)), ..all }
    }
}

impl Coordinator {
    pub(crate) fn describe(&self, membership: &Membership, id: NodeId, member: &Member) -> Node {
        let Record { form, heartbeat, created_at, trusted, .. } = &member.record;
        Node {
            node_id: id.to_string(),
            domain: self.registry.domain(id),
            status: if member.is_active { "active" } else { "inactive" },
            linked: membership.link_of(&form.key).is_some(),
            trusted: *trusted,
            earnings_percent: membership.percent_of(&member.record),
            region: form.region.clone(),
            created_at: created_at.to_string(),
            heartbeat: LastHeartbeat {
                last_seen: heartbeat.at.to_string(),
                rps: heartbeat.rps.clone(),
                p95_ms: heartbeat.p95_ms.clone(),
                version: heartbeat.version.clone(),
            },
        }
    }
}
