//! The `fetch` tool.

use std::collections::VecDeque;
use std::sync::Mutex;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;
use tollmesh_core::bad_request::quoted;
use tollmesh_payments::client::Reply;

use super::arguments::{Kind, Parameter, parameter};
use super::readable::{Readable, readable};
use super::spending::Spending;
use super::{Outcome, wrong};
use crate::fetch::{Route, Template, header, method, status_line};

pub const DESCRIPTION: &str = "Sends an HTTP request through the gateway, and pays for it: usually $0.001. The same \
    GET within cache_ttl gets the first one's reply for free. Each call that writes is sent and paid for, unless it \
    repeats an earlier call's x-idempotency-key header.";
/// About 10,000 tokens.
const SHOWN_CHARS_MAX: usize = 40_000;
const LONG_REPLIES_KEPT: usize = 4;

pub const PARAMETERS: [Parameter; 8] = [
    parameter(
        "url",
        Kind::Text,
        "An http or https URL. Or a path under /t/, for an API that the gateway sells; /openapi.json lists those.",
    ),
    parameter("method", Kind::Text, "GET by default, or POST with a body."),
    parameter("headers", Kind::Headers, "Each as \"Name: value\"."),
    parameter(
        "body",
        Kind::Body,
        "Sent as it is. A JSON object or array gets the content type application/json.",
    ),
    parameter(
        "select",
        Kind::List,
        "JSON Pointers, such as /bitcoin/usd. Only these parts of a JSON reply are returned. Not for a path.",
    ),
    parameter("raw", Kind::Flag, "Return a page's HTML in place of its text."),
    parameter(
        "cache_ttl",
        Kind::Count,
        "The oldest reply to accept for a read, in seconds, up to 86400; 300 by default. 0 sends the request anew.",
    ),
    parameter(
        "offset",
        Kind::Count,
        "Characters to skip, to read on in a reply that was cut short. Nothing is sent or paid again.",
    ),
];

#[derive(PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Arguments {
    url: String,
    method: Option<String>,
    #[serde(default)]
    headers: Vec<String>,
    body: Option<Value>,
    select: Option<Vec<String>>,
    #[serde(default)]
    raw: bool,
    cache_ttl: Option<u32>,
    offset: Option<u32>,
}

/// The latest replies that were cut short, newest first. To fetch one again could repeat a write.
#[derive(Default)]
pub struct LongReplies(Mutex<VecDeque<(Arguments, String)>>);

impl LongReplies {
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

pub async fn call(spending: &Spending, long_replies: &LongReplies, mut arguments: Arguments) -> Outcome {
    arguments.select.take_if(|select| select.is_empty());
    if let Some(offset @ 1..) = arguments.offset.take() {
        return long_replies.read_on(&arguments, offset as usize);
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
    let cost = spending.cost(&reply.charge());
    if let Some(why) = Route::of(url).failure_in(&reply).filter(|_| !is_route) {
        return Err(format!("Failed: {why}. {cost}"));
    }
    let is_error = is_route && reply.status.as_u16() >= 400;
    let described = match (&arguments.select, arguments.raw) {
        (Some(_), _) => describe_selection(&reply),
        (None, raw) => tokio::task::spawn_blocking(move || describe(&reply, raw)).await.ok(),
    };
    let (head, text) = described.ok_or_else(|| format!("Failed: the answer cannot be read. {cost}"))?;
    let first = page(&format!("{head}. {cost}"), &text, 0);
    if text.chars().nth(SHOWN_CHARS_MAX).is_some() {
        long_replies.keep(arguments, text);
    }
    if is_error { Err(first.join("\n")) } else { Ok(first) }
}

/// A line about the reply, and its text.
fn describe(reply: &Reply, keeps_markup: bool) -> (String, String) {
    let kind = reply.headers.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
    let head = status_line(reply.status) + &kind.map(|kind| format!(", {kind:.100}")).unwrap_or_default();
    match readable(&reply.body, kind.unwrap_or_default(), keeps_markup) {
        Readable::Text(text) => (head, text),
        Readable::Page(text, true) => (head + ", as text", text),
        Readable::Page(text, false) => (head + ", its first 4 MiB as text", text),
        Readable::Binary => {
            (format!("{head}: {} bytes of binary data, which are not shown", reply.body.len()), String::new())
        }
    }
}

fn describe_selection(reply: &Reply) -> Option<(String, String)> {
    #[derive(Deserialize)]
    struct Selected<'a> {
        status: u16,
        #[serde(borrow)]
        data: &'a RawValue,
    }
    let Selected { status, data } = serde_json::from_slice(&reply.body).ok()?;
    let head = status_line(StatusCode::from_u16(status).ok()?);
    Some(match data.get() {
        "null" => (head + ", in which select found nothing", String::new()),
        data => (head, data.to_owned()),
    })
}

const PAYING_HEADERS: [&str; 3] = ["payment-signature", "x-payment", "x-tollmesh-key"];

fn template(arguments: &Arguments) -> Result<Template, String> {
    let mut headers = HeaderMap::new();
    for line in &arguments.headers {
        let added = header(line).ok().and_then(|(name, value)| headers.try_append(name, value).ok());
        let name = line.split(':').next().unwrap_or_default();
        added.ok_or_else(|| {
            format!("headers: {} or its value cannot be sent; expected \"Name: value\"", quoted(name))
        })?;
    }
    // With one of these the gateway would not look at our key, and the wallet would pay past that key's limit.
    if let Some(name) = PAYING_HEADERS.into_iter().find(|name| headers.contains_key(*name)) {
        return Err(format!("headers: {name} cannot be sent, since this server does the paying"));
    }
    headers.extend(arguments.cache_ttl.map(|ttl| (HeaderName::from_static("x-cache-ttl"), ttl.into())));
    let body =
        arguments.body.as_ref().map(|body| body.as_str().map_or_else(|| body.to_string(), str::to_owned));
    let is_json = |text: &str| {
        text.trim_start().starts_with(['{', '[']) && serde_json::from_str::<&RawValue>(text).is_ok()
    };
    if arguments.body.as_ref().is_some_and(|body| body.as_str().is_none_or(is_json)) {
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
