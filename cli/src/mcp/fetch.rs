//! The `fetch` tool.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Mutex;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;
use tollmesh_core::bad_request::quoted;

use super::spending::Spending;
use super::{Outcome, wrong};
use crate::fetch::{Answer, Template, method};

pub const DESCRIPTION: &str = "Sends an HTTP request through the gateway, and pays for it: usually $0.001. The same \
    GET within cache_ttl gets the first one's reply for free. Each call that writes is sent and paid for, unless it \
    repeats an earlier call's x-idempotency-key header.";
/// About 10,000 tokens.
const SHOWN_CHARS_MAX: usize = 40_000;
const LONG_REPLIES_KEPT: usize = 4;

#[derive(PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Arguments {
    /// An http or https URL. Or a path under /t/, for an API that the gateway sells; /openapi.json lists those.
    url: String,
    /// GET by default, or POST with a body.
    method: Option<String>,
    headers: Option<BTreeMap<String, String>>,
    /// A string is sent as it is, and an object or array as JSON.
    #[schemars(extend("type" = ["string", "object", "array", "null"]))]
    body: Option<Value>,
    /// JSON Pointers, such as ["/bitcoin/usd"]. Only these parts of a JSON reply are returned. Not for a path.
    select: Option<Vec<String>>,
    /// The oldest reply to accept for a read, in seconds; 300 by default. 0 sends the request anew.
    #[schemars(range(max = 86_400))]
    cache_ttl: Option<u32>,
    /// Characters to skip, to read on in a reply that was cut short. Nothing is sent or paid again.
    offset: Option<u32>,
}

/// The latest replies that were cut short, newest first. To fetch one again could repeat a write.
#[derive(Default)]
pub struct Pages(Mutex<VecDeque<(Arguments, String)>>);

impl Pages {
    fn keep(&self, arguments: Arguments, text: String) {
        let mut kept = self.0.lock().expect("nothing panics under this lock");
        kept.push_front((arguments, text));
        kept.truncate(LONG_REPLIES_KEPT);
    }

    fn read_on(&self, arguments: &Arguments, offset: usize) -> Outcome {
        let kept = self.0.lock().expect("nothing panics under this lock");
        let found = kept.iter().find(|(earlier, _)| earlier == arguments);
        let (_, text) =
            found.ok_or_else(|| wrong("offset: no recent call with the other arguments was cut short"))?;
        Ok(page("Nothing was paid.", text, offset))
    }
}

fn page(head: &str, text: &str, offset: usize) -> Vec<String> {
    let (length, end) = (text.chars().count(), offset + SHOWN_CHARS_MAX);
    let advice = format!(
        " Cut short at {end} of {length} characters; the same arguments with offset {end} read on for free."
    );
    let head = format!("{head}{}", if end < length { &advice } else { "" });
    let shown = text.chars().skip(offset).take(SHOWN_CHARS_MAX).collect();
    [head, shown].into_iter().filter(|text| !text.is_empty()).collect()
}

pub async fn call(spending: &Spending, pages: &Pages, mut arguments: Arguments) -> Outcome {
    arguments.select.take_if(|select| select.is_empty());
    if let Some(offset @ 1..) = arguments.offset.take() {
        return pages.read_on(&arguments, offset as usize);
    }
    let (template, url) = (template(&arguments).map_err(wrong)?, arguments.url.trim());
    let is_route = url.starts_with('/');
    let request = if is_route {
        check_route(url, &arguments).map_err(wrong)?;
        template.for_gateway(spending.gateway(), url)
    } else {
        template.through_gateway(spending.gateway(), url, arguments.select.as_deref())
    };
    let reply = spending.send(&request).await?;
    let cost = spending.cost(&reply);
    let answer = if is_route { Ok(Answer::of_gateway(&reply)) } else { Answer::of_upstream(&reply) };
    let answer = answer.map_err(|why| format!("Failed: {why}. {cost}"))?;

    let mut head = format!("HTTP {} {}", answer.status, answer.status_text);
    head.extend(answer.header("content-type").map(|kind| format!(", {kind:.100}")));
    let text = String::from_utf8(answer.body).unwrap_or_else(|bytes| {
        head.push_str(", in base64");
        BASE64_STANDARD.encode(bytes.as_bytes())
    });
    if text.is_empty() && arguments.select.is_some() {
        head.push_str(", in which select found nothing");
    }
    let first = page(&format!("{head}. {cost}"), &text, 0);
    if text.chars().nth(SHOWN_CHARS_MAX).is_some() {
        pages.keep(arguments, text);
    }
    if is_route && answer.status >= 400 { Err(first.join("\n")) } else { Ok(first) }
}

fn template(arguments: &Arguments) -> Result<Template, String> {
    let mut headers = HeaderMap::new();
    for (name, value) in arguments.headers.iter().flatten() {
        let parsed = name.trim().parse::<HeaderName>().ok().zip(value.trim().parse::<HeaderValue>().ok());
        let added = parsed.and_then(|(name, value)| headers.try_append(name, value).ok());
        added.ok_or_else(|| format!("headers: {} or its value cannot be sent", quoted(name)))?;
    }
    headers.extend(arguments.cache_ttl.map(|ttl| (HeaderName::from_static("x-cache-ttl"), ttl.into())));
    let body =
        arguments.body.as_ref().map(|body| body.as_str().map_or_else(|| body.to_string(), str::to_owned));
    if arguments.body.as_ref().is_some_and(|body| !body.is_string()) {
        headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static("application/json"));
    }
    let usual = if body.is_some() { Method::POST } else { Method::GET };
    let method =
        arguments.method.as_deref().map_or(Ok(usual), method).map_err(|why| format!("method: {why}"))?;
    Ok(Template { method, headers, body: body.map(String::into_bytes) })
}

/// The gateway's other routes sell secrets, which do not belong in a model's context.
fn check_route(route: &str, arguments: &Arguments) -> Result<(), String> {
    let path = route.split('?').next().unwrap_or_default();
    let could_climb = path.contains(|letter: char| letter == '\\' || letter.is_control())
        || path.to_ascii_lowercase().replace("%2e", ".").split('/').any(|segment| segment == "..");
    if could_climb || !(path.starts_with("/t/") || path == "/openapi.json") {
        return Err("url: a path must be /openapi.json or begin with /t/, and have no ..".into());
    }
    arguments.select.as_ref().map_or(Ok(()), |_| Err("select: it does not work on a path".into()))
}
