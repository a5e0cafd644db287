//! A route's `payer_fields`: members of a JSON body, such as a session's id, that are made each payer's own.
//!
//! All buyers reach the upstream under one credential. Without this, two that send the same id would share what the
//! upstream keeps under it.

use http::HeaderValue;
use http::header::CONTENT_TYPE;

use crate::digest::{Digest, Hasher};
use crate::json::{self, Members};
use crate::outbound::Outbound;

/// Returns `None` unless `body` is a JSON object.
pub(crate) fn members(body: &[u8]) -> Option<Members<'_>> {
    serde_json::from_slice(body).ok()
}

/// Replaces each of `fields` in the body by a digest of its value and of `payer`. It has the form of a UUID, which
/// some upstreams require of an id.
pub fn scope_to_payer(outbound: &mut Outbound, fields: &[String], payer: Digest) {
    let Some(Members(members)) = members(&outbound.body) else { return };
    // Some upstreams ignore a name's letter case, dashes and underscores.
    let plain = |name: &str| name.trim().replace(['_', '-'], "").to_lowercase();
    let mut body = vec![b'{'];
    for (index, (name, value)) in members.into_iter().enumerate() {
        body.extend((index > 0).then_some(b','));
        json::push_string(&mut body, &name);
        body.push(b':');
        if matches!(value.get(), "null" | "\"\"") || fields.iter().all(|field| plain(field) != plain(&name)) {
            body.extend_from_slice(value.get().as_bytes());
            continue;
        }
        let text = json::text(value).unwrap_or(value.get().into());
        let hex = Hasher::new("payer field").part(payer.0).part(text.as_bytes()).finish().to_string();
        let id =
            format!("{}-{}-4{}-8{}-{}", &hex[..8], &hex[8..12], &hex[12..15], &hex[15..18], &hex[18..30]);
        json::push_string(&mut body, &id);
    }
    body.push(b'}');
    outbound.body = body.into();
    // Under another type or charset, the upstream could find other fields in the same bytes.
    outbound.headers.retain(|(name, _)| name != CONTENT_TYPE);
    outbound.headers.push((CONTENT_TYPE, HeaderValue::from_static("application/json")));
}
