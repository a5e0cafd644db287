//! The nodes of `tollmesh dev`: whole gateways, linked and benchmarked like any other, which join unpaid.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};
use tollmesh_coordinator::Coordinator;
use tollmesh_core::payment::MoneyKind;
use tollmesh_gateway::gateway::Gateway;
use tollmesh_link::rewards;
use tollmesh_link::{Algorithm, Rewards};
use tollmesh_node::{Membership, Node, read_or_make_key};

const LINK_TIMEOUT: Duration = Duration::from_secs(60);
/// A config's rate limit can turn a benchmark's fetch away, and a busy machine can fail one.
const ATTEMPTS: usize = 5;
const BETWEEN_ATTEMPTS: Duration = Duration::from_secs(1);
/// For a network that is not offered, on which nothing can be earned.
const NOBODY: (&str, &str) =
    ("0x000000000000000000000000000000000000dEaD", "1nc1nerator11111111111111111111111111111111");

/// The node, and its entry in the ready line.
pub async fn start(
    gateway: Arc<Gateway>,
    coordinator: Arc<Coordinator>,
    kind: MoneyKind,
    number: u16,
) -> anyhow::Result<(Node, Value)> {
    let mut config = gateway.config.clone();
    config.data_dir = config.data_dir.join("nodes").join(number.to_string());
    (config.public_url, config.direct_url, config.database_url) = (None, None, None);
    config.targets.clear();
    std::fs::create_dir_all(&config.data_dir).with_context(|| config.data_dir.display().to_string())?;
    let key = read_or_make_key(&config.data_dir.join("node.key"), Algorithm::Ed25519)?;
    let (public, id) = (key.public(), key.public().node_id());
    let last = coordinator.port_of(id).filter(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).is_ok());
    config.listen = SocketAddr::from((Ipv4Addr::LOCALHOST, last.unwrap_or(0)));

    let url = format!("http://{}", gateway.address).parse()?;
    let mut membership = Membership::new(url, coordinator.key(), key, own_rewards(&gateway)?, "tollmesh dev");
    membership.ipv6 = Some(Ipv6Addr::LOCALHOST);
    // Gateways that shared a chain key would give their transactions the same nonces.
    let node = if config.payments.has_chain_keys() {
        Node::working(&config, &membership)?
    } else {
        Node::selling(config, kind, Some(membership.clone())).await?
    };
    let linked = async {
        while !coordinator.is_linked(&public) {
            sleep(Duration::from_millis(5)).await;
        }
    };
    timeout(LINK_TIMEOUT, linked)
        .await
        .map_err(|_| anyhow!("node {number} could not link to the coordinator"))?;

    let form = membership.form(node.address).to_string();
    for attempt in 1..=ATTEMPTS {
        match coordinator.enroll(form.as_bytes()).await {
            Ok(()) => break,
            Err(error) if attempt == ATTEMPTS => return Err(error),
            Err(_) => sleep(BETWEEN_ATTEMPTS).await,
        }
    }
    let url = format!("http://{}", node.address);
    Ok((node, json!({"node_id": id.to_string(), "url": url, "domain": coordinator.domain(id)})))
}

/// The nodes are the operator's own, so their earnings go where its payments do.
fn own_rewards(gateway: &Gateway) -> anyhow::Result<Rewards> {
    let networks = gateway.checkout.payments.networks();
    let pay_to =
        |family| networks.iter().find(|network| network.family == family).map(|network| &network.address[..]);
    rewards(pay_to("evm").unwrap_or(NOBODY.0), pay_to("solana").unwrap_or(NOBODY.1), pay_to("icp"))
        .map_err(|(name, message)| anyhow!("a node's {name} {message}"))
}
