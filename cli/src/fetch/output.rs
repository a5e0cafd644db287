//! Turns a gateway's reply back into what the upstream sent.

use std::collections::BTreeMap;
use std::io::{self, Write};

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;
use tollmesh_core::outbound::headers::GATEWAY_ERROR;
use tollmesh_core::reply::is_json_type;
use tollmesh_payments::client::Reply;

pub struct Answer {
    pub status: u16,
    pub status_text: String,
    headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Proxied<'a> {
    status: u16,
    status_text: String,
    #[serde(default)]
    headers: BTreeMap<String, Value>,
    #[serde(borrow)]
    data: &'a RawValue,
    encoding: Option<String>,
}

impl Answer {
    /// What `reply` says of `url`, or else the gateway's error. A target's own errors are answers like any other.
    pub fn of(url: &str, reply: &Reply) -> Result<Self, String> {
        let is_failed_target = url.starts_with("/t/") && reply.headers.contains_key(GATEWAY_ERROR);
        if url.starts_with('/') && !is_failed_target {
            Ok(Self::of_gateway(reply))
        } else {
            Self::of_upstream(reply)
        }
    }

    pub fn of_gateway(reply: &Reply) -> Self {
        let headers = reply.headers.iter();
        Self {
            status: reply.status.as_u16(),
            status_text: reply.status.canonical_reason().unwrap_or_default().to_owned(),
            headers: headers
                .map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into()))
                .collect(),
            body: reply.body.to_vec(),
        }
    }

    pub fn of_upstream(reply: &Reply) -> Result<Self, String> {
        if !reply.status.is_success() {
            let body: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
            return Err(
                match (body["error"].as_str().or(body["error"]["message"].as_str()), body["code"].as_str()) {
                    (Some(error), Some(code)) => {
                        format!("the gateway answered {} ({code}): {error}", reply.status.as_u16())
                    }
                    _ => format!("the gateway answered {}", reply.status),
                },
            );
        }
        let malformed = || "the answer is not a Tollmesh gateway's".to_owned();
        let proxied: Proxied<'_> = serde_json::from_slice(&reply.body).map_err(|_| malformed())?;
        let content_type = proxied.headers.get("content-type").and_then(Value::as_str).unwrap_or_default();
        let is_json = is_json_type(&content_type.to_ascii_lowercase());
        let raw = proxied.data.get();
        let body = match serde_json::from_str::<Option<String>>(raw) {
            Ok(Some(text)) if proxied.encoding.as_deref() == Some("base64") => {
                STANDARD.decode(text).map_err(|_| malformed())?
            }
            Ok(Some(text)) if !is_json => text.into(),
            Ok(None) => Vec::new(),
            _ => raw.into(),
        };
        let mut headers = Vec::new();
        for (name, value) in &proxied.headers {
            let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            headers.extend(
                values.iter().filter_map(Value::as_str).map(|value| (name.clone(), value.to_owned())),
            );
        }
        Ok(Self { status: proxied.status, status_text: proxied.status_text, headers, body })
    }

    pub fn header(&self, wanted: &str) -> Option<&str> {
        self.headers.iter().find(|(name, _)| name == wanted).map(|(_, value)| value.as_str())
    }

    pub fn write(&self, out: &mut dyn Write, with_head: bool) -> io::Result<()> {
        if with_head {
            writeln!(out, "HTTP {} {}", self.status, self.status_text)?;
            for (name, value) in &self.headers {
                writeln!(out, "{name}: {value}")?;
            }
            writeln!(out)?;
        }
        out.write_all(&self.body)?;
        out.flush()
    }
}
