//! What a token stands for, as the journal keeps it: a line of terms, then a relay's target and headers, sealed.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use tollmesh_core::digest::Hasher;
use tollmesh_core::session::Terms;
use tollmesh_store::Journal;

use super::order::SessionOrder;

/// Ends the line of terms of a session with no greeting.
const TRANSPARENT: &str = " transparent";

/// The same order gives the same bytes, which is how a repeated purchase is recognised.
pub(super) fn encode(order: &SessionOrder, journal: &Journal) -> Bytes {
    let mut sealed = Vec::new();
    if let Some(target) = &order.target {
        sealed.extend_from_slice(target.as_bytes());
        for (name, value) in &order.headers {
            sealed.extend([b"\n", name.as_str().as_bytes(), b":", value.as_bytes()].concat());
        }
        let done = key(journal).seal_in_place_append_tag(nonce(), Aad::empty(), &mut sealed);
        done.expect("a URL and its headers are short enough to seal");
    }
    let line = format!("{}{}\n", order.terms, if order.has_greeting { "" } else { TRANSPARENT });
    [line.into_bytes(), sealed].concat().into()
}

pub(super) fn decode(bytes: &[u8], journal: &Journal) -> Option<SessionOrder> {
    let (line, sealed) = bytes.split_at(bytes.iter().position(|byte| *byte == b'\n')? + 1);
    let line = str::from_utf8(line).ok()?.trim_end();
    let (terms, has_greeting) = (Terms::decode(line)?, !line.ends_with(TRANSPARENT));
    let mut order =
        SessionOrder { terms, quota: terms.quota(), target: None, headers: HeaderMap::new(), has_greeting };
    if sealed.is_empty() {
        return Some(order);
    }
    let mut sealed = sealed.to_vec();
    let mut lines =
        key(journal).open_in_place(nonce(), Aad::empty(), &mut sealed).ok()?.split(|byte| *byte == b'\n');
    order.target = Some(str::from_utf8(lines.next()?).ok()?.to_owned());
    for line in lines {
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
        order.headers.append(HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(&value[1..]).ok()?);
    }
    Some(order)
}

fn key(journal: &Journal) -> LessSafeKey {
    let key = Hasher::new("relay target").part(journal.server_key()).finish();
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM_SIV, &key.0).expect("a digest is as long as a key"))
}

/// Under GCM-SIV, a repeated nonce shows only that two targets are the same.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}
