//! Which requests are the same. What is forwarded is keyed.

use std::borrow::Cow;

use http::header::{AUTHORIZATION, COOKIE, RANGE};
use http::{HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;
use smallvec::SmallVec;
use url::Host;

use super::Job;
use crate::digest::{Digest, Hasher};
use crate::key::UrlKey;
use crate::outbound::{UpstreamUrl, headers};

impl Job {
    pub fn url_key(&self) -> UrlKey {
        let mut hasher = Hasher::new("url");
        push_url(&mut hasher, &self.outbound.target);
        UrlKey(*hasher.finish().0.first_chunk().expect("a digest has 32 bytes"))
    }

    /// The digest of all that is sent, for a request that has no key because it is never shared.
    pub fn content(&self) -> Digest {
        of_content(self, None, &self.outbound.body)
    }
}

impl super::LookupOptions {
    /// What a run records of this request, so that another use of its idempotency key can be told from a repeat.
    pub fn keyed_content(&self) -> Option<Digest> {
        self.idempotency.map(|idempotency| idempotency.content)
    }
}

pub(super) fn is_credential(name: &HeaderName) -> bool {
    name == AUTHORIZATION || name == COOKIE
}

/// `body` is the body in the form in which it is keyed.
pub(super) fn of_content(job: &Job, scope: Option<&[u8]>, body: &[u8]) -> Digest {
    let mut hasher = start("request", job, scope);
    push_headers(&mut hasher, &job.outbound.headers, |name| !headers::is_tracing(name));
    hasher.part(body).finish()
}

/// Leaves out the headers that a client may change when it tries again, such as a count of its attempts.
pub(super) fn of_essentials(job: &Job, body: &[u8]) -> Digest {
    let mut hasher = start("retried request", job, None);
    push_headers(&mut hasher, &job.outbound.headers, |name| is_credential(name) || name == RANGE);
    hasher.part(body).finish()
}

pub(super) fn under_idempotency_key(job: &Job, scope: Option<&[u8]>, key: &[u8]) -> Digest {
    let mut hasher = start("idempotent request", job, scope);
    push_headers(&mut hasher, &job.outbound.headers, |name| scope.is_none() && is_credential(name));
    hasher.part(key).finish()
}

fn start(purpose: &str, job: &Job, scope: Option<&[u8]>) -> Hasher {
    let Job { outbound, steering, .. } = job;
    let mut hasher = Hasher::new(purpose);
    hasher.part(outbound.method.as_str());
    push_url(&mut hasher, &outbound.target);

    for list in [&steering.domains, &steering.excluded, &steering.regions] {
        hasher.count(list.len());
        for item in list {
            hasher.part(item);
        }
    }
    hasher.count(steering.trust.map_or(0, |trust| trust as usize + 1)).part(scope.unwrap_or_default());
    hasher
}

fn push_url(hasher: &mut Hasher, UpstreamUrl { origin, path, .. }: &UpstreamUrl) {
    hasher.count(origin.tls.into()).count(origin.port.into());
    match &origin.host {
        Host::Domain(name) => hasher.count(0).part(name),
        Host::Ipv4(address) => hasher.count(4).part(address.octets()),
        Host::Ipv6(address) => hasher.count(6).part(address.octets()),
    };
    hasher.part(path.path());

    // Sorted by what a name means: an upstream reads `a` and `%61` as one name, whose order matters.
    let pairs = path.query().into_iter().flat_map(|query| query.split('&'));
    let mut pairs: SmallVec<[_; 8]> = pairs.map(|pair| (decoded_name(pair), pair)).collect();
    pairs.sort_by(|(left, _), (right, _)| left.cmp(right));
    hasher.count(pairs.len());
    for (_, pair) in pairs {
        hasher.part(pair);
    }
}

fn decoded_name(pair: &str) -> Cow<'_, [u8]> {
    let name = pair.split_once('=').map_or(pair, |(name, _)| name);
    if name.contains('+') {
        return percent_decode_str(&name.replace('+', " ")).collect();
    }
    percent_decode_str(name).into()
}

fn push_headers(
    hasher: &mut Hasher,
    headers: &[(HeaderName, HeaderValue)],
    is_keyed: impl Fn(&HeaderName) -> bool,
) {
    let keyed = || headers.iter().filter(|(name, _)| is_keyed(name));
    hasher.count(keyed().count());
    for (name, value) in keyed() {
        hasher.part(name).part(value);
    }
}
