//! From a JSON body to a request, or to an error that names the field.

use std::borrow::Cow;
use std::sync::Arc;

use base64::Engine;
use base64::alphabet::{STANDARD, URL_SAFE};
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONNECTION, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde_json::value::RawValue;

use super::controls::Controls;
use super::target_call::TargetRequest;
use super::{Audience, Job, LookupOptions, ProxyRequest, ReplyFormat, TTL_DEFAULT, key};
use crate::bad_request::{RequestError, invalid, quoted};
use crate::guard::Guard;
use crate::json::{self, Members};
use crate::key::{Idempotency, RequestKey};
use crate::order::Service;
use crate::outbound::{Outbound, Schemes, UpstreamUrl, headers};
use crate::reply::Selection;
use crate::targets::Catalog;

/// Upstreams refuse far less.
const HEADER_BYTES_MAX: usize = 64 * 1024;
const METHOD_BYTES_MAX: usize = 32;

const FIELDS: [&str; 6] = ["target_url", "method", "headers", "body", "body_encoding", "select"];

type Headers = Vec<(HeaderName, HeaderValue)>;

impl ProxyRequest {
    pub fn parse(
        http: &HeaderMap,
        body: &[u8],
        json_depth: usize,
        guard: Guard,
        catalog: &Catalog,
    ) -> Result<Self, RequestError> {
        let fields = Fields::parse(body, json_depth)?;
        fields.refuse_misspellings(&FIELDS)?;
        let Parts { outbound, controls, json_body } = fields.parts("target_url", guard, catalog)?;
        let controls = Controls::gather(http, &controls);
        let selection = fields.get("select")?.map(Selection::parse).transpose()?.map(Arc::new);
        if selection.is_some() && controls.format() == ReplyFormat::Stream {
            return Err(invalid("select cannot go with x-stream, which asks for the upstream's own bytes"));
        }
        let mut request = if catalog.has_origin(&outbound.target.origin) {
            let route_match = catalog.by_url(&outbound)?;
            let Outbound { method, target, headers, body } = outbound;
            let asked = TargetRequest { method, query: target.path.query(), headers, body };
            Self::for_route(route_match, asked, &controls, json_depth)?
        } else {
            let job = Job { outbound, steering: controls.steering()?, route_match: None };
            Self::keyed(job, &controls, json_body.map(json::canonical))?
        };
        request.options.selection = selection;
        Ok(request)
    }

    /// `canonical` stands for a JSON body.
    #[inline]
    pub(super) fn keyed(
        job: Job,
        controls: &Controls<'_>,
        canonical: Option<Vec<u8>>,
    ) -> Result<Self, RequestError> {
        let scope = controls.scope();
        let has_identity =
            scope.is_some() || job.outbound.headers.iter().any(|(name, _)| key::is_credential(name));
        let content = key::of_content(&job, scope, canonical.as_deref().unwrap_or(&job.outbound.body));
        let (key, idempotency) = match controls.idempotency_key() {
            None => (content, None),
            Some((key, is_ours)) => (
                key::under_idempotency_key(&job, scope, key),
                Some(Idempotency { content, takes_first: is_ours && has_identity }),
            ),
        };
        let safe = job.outbound.is_safe();
        let options = LookupOptions {
            key: RequestKey(key),
            content,
            audience: Audience::of(safe, has_identity, None),
            safe,
            service: Service::Proxy,
            idempotency,
            ttl: controls.ttl()?.unwrap_or(TTL_DEFAULT),
            format: controls.format(),
            selection: None,
        };
        Ok(Self { job, options, has_identity, is_one_off: false, max_usd: controls.max_usd()? })
    }
}

/// The members of a JSON object that a caller sent, found whatever their letter case.
pub struct Fields<'a>(Members<'a>);

struct Parts<'a> {
    outbound: Outbound,
    controls: Headers,
    json_body: Option<&'a RawValue>,
}

impl<'a> Fields<'a> {
    pub fn parse(body: &'a [u8], json_depth: usize) -> Result<Self, RequestError> {
        if body.starts_with(b"\xFF\xFE") || body.starts_with(b"\xFE\xFF") {
            return Err(invalid("the body is UTF-16; send JSON as UTF-8"));
        }
        let body = body.strip_prefix(json::BOM).unwrap_or(body);
        if body.trim_ascii().is_empty() {
            return Err(RequestError::Empty);
        }
        if json::nests_deeper_than(body, json_depth) {
            return Err(invalid(format!("the body's JSON is nested past the depth limit of {json_depth}")));
        }
        let text =
            str::from_utf8(body).map_err(|error| invalid(format!("the body is not UTF-8: {error}")))?;
        // The parser's own message for a string would quote all of it.
        if !text.trim_start().starts_with('{') {
            return Err(invalid("the body must be a JSON object"));
        }
        let members: Members<'a> = serde_json::from_str(text)
            .map_err(|error| invalid(format!("the body is not valid JSON: {error}")))?;
        if members.0.is_empty() { Err(RequestError::Empty) } else { Ok(Self(members)) }
    }

    /// A `null` counts as absent.
    pub fn get(&self, field: &str) -> Result<Option<&'a RawValue>, RequestError> {
        let mut found = self.0.0.iter().filter(|(name, _)| name.trim_ascii().eq_ignore_ascii_case(field));
        match (found.next(), found.next()) {
            (_, Some(_)) => Err(invalid(format!("{field} is given twice"))),
            (first, None) => Ok(first.map(|(_, value)| *value).filter(|value| value.get() != "null")),
        }
    }

    pub fn text(&self, field: &str) -> Result<Option<Cow<'a, str>>, RequestError> {
        let text = |value| json::text(value).ok_or_else(|| invalid(format!("{field} must be a string")));
        self.get(field)?.map(text).transpose()
    }

    /// Unknown fields are ignored, but for near misses of `known` ones: ignoring `"mehtod":"POST"`
    /// would charge for a request that was not meant.
    pub fn refuse_misspellings(&self, known: &[&str]) -> Result<(), RequestError> {
        self.0.0.iter().try_for_each(|(name, _)| refuse_misspelling(name, known, "field"))
    }

    /// The request that these fields describe, with its URL in `url_field`. It is never a target's.
    pub fn job(&self, url_field: &str, guard: Guard) -> Result<Job, RequestError> {
        self.refuse_misspellings(&[url_field, "method", "headers", "body", "body_encoding"])?;
        let Parts { outbound, controls, .. } = self.parts(url_field, guard, &Catalog::default())?;
        Ok(Job {
            outbound,
            steering: Controls::gather(&HeaderMap::new(), &controls).steering()?,
            route_match: None,
        })
    }

    fn parts(&self, url_field: &str, guard: Guard, catalog: &Catalog) -> Result<Parts<'a>, RequestError> {
        let url = self.text(url_field)?.ok_or_else(|| invalid(format!("{url_field} is required")))?;
        let (target, user_info) =
            UpstreamUrl::parse_exempting(url_field, &url, Schemes::Http, guard, |origin| {
                catalog.has_origin(origin)
            })?;
        let method = self.text("method")?.map_or(Ok(Method::GET), |text| method(&text))?;
        let (controls, mut headers) =
            self.get("headers")?.map(split_headers).transpose()?.unwrap_or_default();
        let (body, json_body) = self.body()?;

        let json_type = json_body.map(|_| HeaderValue::from_static("application/json"));
        for (name, implied) in [(AUTHORIZATION, user_info), (CONTENT_TYPE, json_type)] {
            if let Some(implied) = implied.filter(|_| headers.iter().all(|(given, _)| *given != name)) {
                headers.push((name, implied));
            }
        }
        headers.sort_by(|(left, _), (right, _)| left.as_str().cmp(right.as_str()));
        Ok(Parts { outbound: Outbound { method, target, headers, body }, controls, json_body })
    }

    /// The bytes to send, and the JSON that they are, if they are not a string's.
    fn body(&self) -> Result<(Bytes, Option<&'a RawValue>), RequestError> {
        let is_base64 = match self.text("body_encoding")? {
            None => false,
            Some(encoding) if encoding.trim().eq_ignore_ascii_case("base64") => true,
            Some(other) => {
                return Err(invalid(format!("body_encoding is {}; expected base64", quoted(&other))));
            }
        };
        let Some(value) = self.get("body")? else { return Ok((Bytes::new(), None)) };
        if !is_base64 && !value.get().starts_with('"') {
            return Ok((Bytes::copy_from_slice(value.get().as_bytes()), Some(value)));
        }
        let text = json::text(value).ok_or_else(|| invalid("body must be a string of valid Unicode"))?;
        Ok((if is_base64 { decode_base64(&text)?.into() } else { text.into_owned().into() }, None))
    }
}

/// Refuses a `name` that is one slip from a `known` one. `kind` says what those are.
pub fn refuse_misspelling(name: &str, known: &[&str], kind: &str) -> Result<(), RequestError> {
    let name = name.trim_ascii();
    if name.len() > 32 || known.iter().any(|known| name.eq_ignore_ascii_case(known)) {
        return Ok(());
    }
    let lower = name.to_ascii_lowercase();
    let meant = known.iter().find(|known| strsim::osa_distance(&lower, known) == 1);
    meant.map_or(Ok(()), |meant| {
        Err(invalid(format!("{} is not a {kind}; did you mean {meant}?", quoted(name))))
    })
}

fn method(text: &str) -> Result<Method, RequestError> {
    let upper = text.trim().to_ascii_uppercase();
    // HTTP allows more, but `POST.` is a slip that would be paid for.
    let is_word = upper.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    match Method::from_bytes(upper.as_bytes()) {
        Ok(Method::CONNECT) => Err(invalid("method CONNECT asks for a tunnel, which is not offered")),
        Ok(method) if is_word && upper.len() <= METHOD_BYTES_MAX => Ok(method),
        _ => Err(invalid(format!("method is {}; expected an HTTP method such as GET", quoted(text)))),
    }
}

/// Takes either alphabet, with or without padding and line breaks.
fn decode_base64(text: &str) -> Result<Vec<u8>, RequestError> {
    let packed: Vec<u8> = text.bytes().filter(|byte| !byte.is_ascii_whitespace()).collect();
    let alphabet = if packed.iter().any(|byte| matches!(byte, b'-' | b'_')) { &URL_SAFE } else { &STANDARD };
    let config = GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
    let decoded = GeneralPurpose::new(alphabet, config).decode(packed);
    decoded.map_err(|error| invalid(format!("body is not base64: {error}")))
}

/// The control headers, and the ones to forward.
fn split_headers(value: &RawValue) -> Result<(Headers, Headers), RequestError> {
    if value.get().len() > HEADER_BYTES_MAX {
        return Err(invalid(format!("headers take more than {HEADER_BYTES_MAX} bytes")));
    }
    let members: Members<'_> = serde_json::from_str(value.get())
        .map_err(|_| invalid(format!("headers must be an object of at most {} names", json::MEMBERS_MAX)))?;
    let mut all = Headers::with_capacity(members.0.len());
    for (name, value) in members.0 {
        let name = HeaderName::try_from(name.trim())
            .map_err(|_| invalid(format!("headers: {} is not a header name", quoted(&name))))?;
        let repeats: Option<Vec<&RawValue>> =
            value.get().starts_with('[').then(|| serde_json::from_str(value.get()).ok()).flatten();
        for value in repeats.as_deref().unwrap_or(&[value]) {
            all.extend(header_value(&name, value)?.map(|value| (name.clone(), value)));
        }
        if all.len() > json::MEMBERS_MAX {
            return Err(invalid(format!("headers has more than {} values", json::MEMBERS_MAX)));
        }
    }

    let listed =
        all.iter().filter(|(name, _)| name == CONNECTION).filter_map(|(_, value)| value.to_str().ok());
    let listed: Vec<String> =
        listed.flat_map(|list| list.split(',')).map(|name| name.trim().to_lowercase()).collect();
    all.retain(|(name, value)| {
        let is_our_key = name == AUTHORIZATION && headers::balance_key(value.as_bytes()).is_some();
        let is_dropped = headers::is_dropped(name.as_str()) && !headers::is_control(name.as_str());
        !(is_dropped || is_our_key || listed.iter().any(|hop| hop == name.as_str()))
    });
    Ok(all.into_iter().partition(|(name, _)| headers::is_control(name.as_str())))
}

fn header_value(name: &HeaderName, value: &RawValue) -> Result<Option<HeaderValue>, RequestError> {
    let text = match value.get().as_bytes()[0] {
        b'n' => return Ok(None),
        b'"' => json::text(value),
        b'[' | b'{' => None,
        _ => Some(value.get().into()),
    };
    let text = text.ok_or_else(|| invalid(format!("headers: the value of {name} must be a string")))?;
    let value = HeaderValue::from_bytes(text.trim_ascii().as_bytes());
    value
        .map(Some)
        .map_err(|_| invalid(format!("headers: the value of {name} has a control character in it")))
}
