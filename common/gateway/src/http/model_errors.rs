//! The gateway's own errors in the shape of a model API's, so that its SDKs show their messages.

use axum::body::{Body, to_bytes};
use axum::response::Response;
use http::StatusCode;
use serde_json::{Value, json};
use tollmesh_core::metering::ModelApi;
use tollmesh_core::outbound::headers::GATEWAY_ERROR;

/// Far above any error of ours.
const ERROR_BYTES_MAX: usize = 64 * 1024;

/// Makes `error` an object. `code` and `run` stay beside it, for our own clients. A challenge is left as it is,
/// since x402 v1 reads its body.
pub(super) async fn reshape(response: Response, api: Option<ModelApi>) -> Response {
    let is_ours =
        response.headers().contains_key(GATEWAY_ERROR) && response.status() != StatusCode::PAYMENT_REQUIRED;
    let Some(api) = api.filter(|_| is_ours) else { return response };
    let (head, body) = response.into_parts();
    let body = to_bytes(body, ERROR_BYTES_MAX).await.unwrap_or_default();
    let Ok(mut error @ Value::Object(_)) = serde_json::from_slice(&body) else {
        return Response::from_parts(head, body.into());
    };
    let (message, kind) = (error["error"].take(), error_type(api, head.status));
    match api {
        ModelApi::Openai => {
            error["error"] = json!({"message": message, "type": kind, "param": null, "code": error["code"]});
        }
        ModelApi::Anthropic => {
            error["type"] = "error".into();
            error["error"] = json!({"type": kind, "message": message});
            error["request_id"] = Value::Null;
        }
    }
    Response::from_parts(head, Body::from(error.to_string()))
}

fn error_type(api: ModelApi, status: StatusCode) -> &'static str {
    match (api, status.as_u16()) {
        (ModelApi::Openai, 500..) => "server_error",
        (ModelApi::Anthropic, 401) => "authentication_error",
        (ModelApi::Anthropic, 403) => "permission_error",
        (ModelApi::Anthropic, 404) => "not_found_error",
        (ModelApi::Anthropic, 503) => "overloaded_error",
        (ModelApi::Anthropic, 504) => "timeout_error",
        (ModelApi::Anthropic, 500..) => "api_error",
        _ => "invalid_request_error",
    }
}
