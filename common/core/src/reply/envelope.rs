//! The JSON that a caller of `/proxy` gets.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8};
use serde_json::{Value, json};

use super::pieces::Pieces;
use super::{Answer, Headers, Outcome, Reply, Selection};
use crate::json;
use crate::key::RequestKey;
use crate::node::served_by;
use crate::time::Timestamp;

/// What a verbose reply says of one call.
pub struct Meta {
    pub cached: bool,
    pub key: RequestKey,
    pub took: Duration,
    pub now: Timestamp,
}

impl Reply {
    /// The default form, cut down to a `selection`, and verbose with `meta`. Long pieces are shared with it.
    pub fn written(&self, selection: Option<&Selection>, meta: Option<&Meta>) -> Vec<Bytes> {
        let Outcome::Answered { answer, node } = &self.recorded.outcome else { return Vec::new() };
        let mut out = Pieces::default();
        match selection.filter(|selection| !selection.is_whole()) {
            None => out.share(self.envelope.slice(..self.envelope.len() - 1)),
            Some(selection) => {
                let opening = opening(answer, 0);
                out.copy(&opening);
                selection.write(&self.envelope, opening.len(), &mut out);
            }
        }
        if let Some(meta) = meta {
            let meta = json!({
                "cached": meta.cached,
                "dedupe_key": meta.key.to_string(),
                "processing_ms": meta.took.as_millis() as u64,
                "timestamp": meta.now.to_string(),
                "served_by": served_by(*node),
            });
            out.copy(format!(r#","headers":{},"meta":{meta}"#, answer.headers.to_json()).as_bytes());
        }
        out.copy(b"}");
        out.finish()
    }
}

impl Headers {
    /// Repeats are joined with commas, but for `set-cookie`, which is always an array.
    pub fn to_json(&self) -> Value {
        let mut grouped: BTreeMap<&str, Vec<Cow<'_, str>>> = BTreeMap::new();
        for (name, value) in self.iter() {
            let text =
                str::from_utf8(value).map_or_else(|_| encoding_rs::mem::decode_latin1(value), Cow::from);
            grouped.entry(name).or_default().push(text);
        }
        let value = |name, values: Vec<_>| {
            if name == "set-cookie" { json!(values) } else { json!(values.join(", ")) }
        };
        grouped.into_iter().map(|(name, values)| (name, value(name, values))).collect()
    }
}

impl Answer {
    fn content_type(&self) -> String {
        String::from_utf8_lossy(self.headers.get("content-type").unwrap_or_default()).to_ascii_lowercase()
    }

    /// The body decoded by its charset, unless it is not text.
    pub fn text(&self) -> Option<Cow<'_, str>> {
        decode(&self.body, &self.content_type()).filter(|text| is_readable(text))
    }
}

fn decode<'a>(body: &'a [u8], content_type: &str) -> Option<Cow<'a, str>> {
    let mut parameters = content_type.split(';').filter_map(|parameter| parameter.split_once('='));
    let charset = parameters
        .find(|(name, _)| name.trim() == "charset")
        .map(|(_, label)| label.trim().trim_matches('"'));
    let named = charset.and_then(|label| Encoding::for_label(label.as_bytes()));
    // Any bytes can begin like a byte-order mark, so one is believed only of what claims to be text.
    let is_text = named.is_some() || content_type.starts_with("text/") || is_json_type(content_type);
    let marked = Encoding::for_bom(body).filter(|(encoding, _)| is_text || *encoding == UTF_8);
    let (encoding, skip) = marked.unwrap_or((named.unwrap_or(UTF_8), 0));
    encoding.decode_without_bom_handling_and_without_replacement(&body[skip..])
}

pub fn is_json_type(content_type: &str) -> bool {
    // Only the type is parsed, because servers often write malformed parameters.
    let essence = content_type.split(';').next().unwrap_or_default().trim();
    let is_json = |media: mime::Mime| media.subtype() == mime::JSON || media.suffix() == Some(mime::JSON);
    essence == "application/json" || essence.parse().is_ok_and(is_json)
}

/// A control character takes six bytes in JSON, so what has many of them is sent as the bytes it is.
fn is_readable(text: &str) -> bool {
    text.bytes().filter(|byte| *byte < b' ' && !matches!(byte, b'\t' | b'\n' | b'\r')).count()
        <= text.len() / 8
}

/// All that comes before `data`'s value, with room for `more` bytes.
fn opening(answer: &Answer, more: usize) -> Vec<u8> {
    let mut out = Vec::with_capacity(more + answer.status_text().len() + 38);
    out.extend_from_slice(br#"{"status":"#);
    serde_json::to_writer(&mut out, &answer.status).expect("a number can be written to memory");
    out.extend_from_slice(br#","statusText":"#);
    json::push_string(&mut out, answer.status_text());
    out.extend_from_slice(br#","data":"#);
    out
}

/// The default form, and where in it the body stands if it stands there unchanged.
pub(super) fn plain(answer: &Answer) -> (Bytes, Option<usize>) {
    let mut out = opening(answer, answer.body.len());
    let content_type = answer.content_type();
    let may_be_json =
        |text: &str| is_json_type(&content_type) || text.trim_ascii_start().starts_with(['{', '[']);
    let mut body_at = None;
    match decode(&answer.body, &content_type) {
        _ if answer.body.is_empty() => out.extend_from_slice(b"null"),
        Some(text) if may_be_json(&text) && json::is_valid(&text) => {
            body_at = std::ptr::eq(text.as_bytes(), &*answer.body).then_some(out.len());
            out.extend_from_slice(text.as_bytes());
        }
        Some(text) if is_readable(&text) => json::push_string(&mut out, &text),
        _ => {
            json::push_string(&mut out, &BASE64_STANDARD.encode(&answer.body));
            out.extend_from_slice(br#","encoding":"base64""#);
        }
    }
    out.push(b'}');
    (out.into_boxed_slice().into(), body_at)
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    fn written(content_type: &str, body: &[u8]) -> String {
        let headers = Headers(format!("content-type:{content_type}\n").into());
        let answer = Answer { status: 200, reason: None, headers, body: body.to_vec().into() };
        String::from_utf8(plain(&answer).0.into()).unwrap()
    }

    #[test]
    fn data_is_json_untouched_then_text_then_base64() {
        for (content_type, body, data) in [
            (
                "text/plain",
                &br#"{"id":9007199254740993, "x":1.10}"#[..],
                r#"{"id":9007199254740993, "x":1.10}"#,
            ),
            ("Application/Problem+JSON", b"\xEF\xBB\xBF1.10", "1.10"),
            ("text/plain", b"1.10", r#""1.10""#),
            ("application/json", br#"1,"status":500"#, r#""1,\"status\":500""#),
            ("text/html; Charset=\"ISO-8859-1\"", b"caf\xE9", r#""café""#),
            ("text/plain", b"\xFF\xFEh\0i\0", r#""hi""#),
            ("image/png", b"\xFF\xFEh\0", r#""//5oAA==","encoding":"base64""#),
            ("text/plain", b"\0\0\0", r#""AAAA","encoding":"base64""#),
            ("application/json", b"", "null"),
        ] {
            assert_eq!(
                written(content_type, body),
                format!(r#"{{"status":200,"statusText":"OK","data":{data}}}"#)
            );
        }
    }

    #[test]
    fn any_bytes_can_be_recovered_from_their_envelope() {
        let mut rng = StdRng::seed_from_u64(5);
        for _ in 0..5000 {
            let ceiling = if rng.random() { 127 } else { 255 };
            let body: Vec<u8> = (0..rng.random_range(1..20)).map(|_| rng.random_range(0..=ceiling)).collect();
            let read: Value = serde_json::from_str(&written("application/octet-stream", &body)).unwrap();
            match (&read["data"], &read["encoding"]) {
                (Value::String(text), Value::Null) => assert_eq!(text.as_bytes(), body),
                (Value::String(text), _) => assert_eq!(BASE64_STANDARD.decode(text).unwrap(), body),
                (data, _) => assert_eq!(*data, serde_json::from_slice::<Value>(&body).unwrap()),
            }
        }
    }
}
