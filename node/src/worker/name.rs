//! Proving a node's name to an ACME authority, through its coordinator's DNS.

use anyhow::Context;
use async_trait::async_trait;
use serde_json::json;
use tollmesh_gateway::tls::DnsProver;

use super::Worker;

const NOT_JOINED: &str = "this node has not joined";

#[async_trait]
impl DnsProver for Worker {
    async fn domain(&self) -> anyhow::Result<String> {
        let path = format!("/node/status/{}", self.membership.key.public().node_id());
        let status = self.remote.get_json(&path).await?.context(NOT_JOINED)?;
        Ok(status["domain"].as_str().context("the coordinator named no domain")?.to_owned())
    }

    async fn publish(&self, value: Option<&str>) -> anyhow::Result<()> {
        self.remote
            .signed(&self.membership, "acme", &json!({"value": value}))
            .await?
            .context(NOT_JOINED)
            .map(drop)
    }
}
