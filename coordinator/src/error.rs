//! The ways in which only the node routes fail.

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde_json::json;
use tollmesh_core::node::NodeId;
use tollmesh_engine::EngineError;
use tollmesh_gateway::error::ApiError;
use tollmesh_gateway::respond::secret_json;
use tollmesh_store::JournalError;

use crate::membership::JoinConflict;
use crate::record::{BenchmarkResult, PASS_MARK};

#[derive(Debug)]
pub enum NodeRouteError {
    Gateway(ApiError),
    Registered { what: &'static str, by: NodeId },
    Benchmark { findings: BenchmarkResult, reason: String },
    Dns,
    NotThisNode(&'static str),
    NoPayouts,
}

impl From<ApiError> for NodeRouteError {
    fn from(failure: ApiError) -> Self {
        Self::Gateway(failure)
    }
}

impl From<EngineError> for NodeRouteError {
    fn from(error: EngineError) -> Self {
        Self::Gateway(error.into())
    }
}

impl From<JournalError> for NodeRouteError {
    fn from(error: JournalError) -> Self {
        Self::Gateway(error.into())
    }
}

impl From<JoinConflict> for NodeRouteError {
    fn from(conflict: JoinConflict) -> Self {
        match conflict {
            JoinConflict::Address(by) => Self::Registered { what: "IPv6", by },
            JoinConflict::Key(by) => Self::Registered { what: "Key", by },
            JoinConflict::Joining => EngineError::SettlementPending.into(),
        }
    }
}

impl IntoResponse for NodeRouteError {
    fn into_response(self) -> Response {
        let (status, body) = match self {
            Self::Gateway(failure) => return failure.into_response(),
            Self::Registered { what, by } => (
                StatusCode::CONFLICT,
                json!({
                    "error": format!("{what} already registered"),
                    "code": "already_registered",
                    "existing_node_id": by.to_string(),
                }),
            ),
            Self::Benchmark { findings, reason } => (
                StatusCode::BAD_REQUEST,
                json!({
                    "error": "Node performance below minimum requirements",
                    "code": "benchmark_failed",
                    "score": findings.score,
                    "required_score": PASS_MARK,
                    "details": {
                        "fetch": {"avg_latency_ms": findings.fetch_millis},
                        "cpu": {"hashes_per_second": findings.hashes_per_second},
                        "reason": reason,
                    },
                }),
            ),
            Self::Dns => (
                StatusCode::INTERNAL_SERVER_ERROR,
                json!({"error": "DNS provisioning failed, and nothing was charged", "code": "dns_failed"}),
            ),
            Self::NoPayouts => (
                StatusCode::FORBIDDEN,
                json!({
                    "error": "this coordinator cannot pay its nodes, so it takes no join, and nothing was charged; \
                              its operator must set a payout_key_file, or payouts.manual = true",
                    "code": "no_payouts",
                }),
            ),
            Self::NotThisNode(why) => (StatusCode::FORBIDDEN, json!({"error": why, "code": "not_this_node"})),
        };
        (status, secret_json(&body)).into_response()
    }
}
