//! Any page may read our replies: what authorises a call is in the call, never in a cookie. Where calls cost
//! nothing, [`crate::origin`] refuses other sites' pages.

use axum::response::{IntoResponse, Response};
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS, VARY,
};
use http::{HeaderMap, HeaderValue, StatusCode};

pub fn allow(headers: &mut HeaderMap) {
    let exposed = "PAYMENT-REQUIRED, PAYMENT-RESPONSE, X-PAYMENT-RESPONSE, Retry-After, *";
    headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(exposed));
}

pub fn preflight(request: &HeaderMap) -> Response {
    let fixed = [
        (ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"),
        (ACCESS_CONTROL_MAX_AGE, "86400"),
        (VARY, "Access-Control-Request-Headers"),
    ];
    // Echoed, because a `*` would not cover `Authorization`.
    let asked = request.get(ACCESS_CONTROL_REQUEST_HEADERS).cloned().unwrap_or(HeaderValue::from_static("*"));
    (StatusCode::NO_CONTENT, fixed, [(ACCESS_CONTROL_ALLOW_HEADERS, asked)]).into_response()
}
