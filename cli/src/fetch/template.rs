//! A method, headers and a body, and the request that they make for each kind of URL.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde_json::json;
use tollmesh_payments::client::Request;
use url::Url;

use crate::paying::with_scheme;

pub struct Template {
    pub method: Method,
    pub headers: HeaderMap,
    pub body: Option<Vec<u8>>,
}

impl Template {
    pub fn for_gateway(&self, gateway: &Url, route: &str) -> Request {
        self.fill(Request::to_gateway(self.method.clone(), gateway, route))
    }

    pub fn for_seller(&self, url: Url) -> Request {
        self.fill(Request::new(self.method.clone(), url))
    }

    fn fill(&self, request: Request) -> Request {
        request.body(self.body.clone().unwrap_or_default()).headers(self.headers.clone())
    }

    /// Asks for the upstream's own bytes, or with `select` for those parts of them in the gateway's JSON.
    pub fn through_gateway(&self, gateway: &Url, url: &str, select: Option<&[String]>) -> Request {
        let headers = self
            .headers
            .iter()
            .map(|(name, value)| (name.as_str(), String::from_utf8_lossy(value.as_bytes())));
        let headers = serde_json::Value::from_iter(headers);
        let mut job =
            json!({"target_url": with_scheme(url), "method": self.method.as_str(), "headers": headers});
        match self.body.as_deref().map(|body| (body, str::from_utf8(body))) {
            Some((_, Ok(text))) => job["body"] = text.into(),
            Some((bytes, Err(_))) => {
                (job["body"], job["body_encoding"]) = (STANDARD.encode(bytes).into(), "base64".into())
            }
            None => {}
        }
        if let Some(select) = select {
            job["select"] = select.into();
        }
        let is_raw = HeaderValue::from_static(if select.is_some() { "false" } else { "true" });
        Request::proxy(gateway, &job).header(HeaderName::from_static("x-stream"), is_raw)
    }
}
