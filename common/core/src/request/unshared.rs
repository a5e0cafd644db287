//! The key of a call under `reuse = "none"`, which only a retry of that same call has too.

use super::controls::Controls;
use super::{Audience, Job, LookupOptions, ProxyRequest, key, multipart};
use crate::bad_request::RequestError;
use crate::digest::Hasher;
use crate::key::{Idempotency, RequestKey};
use crate::order::Service;

impl ProxyRequest {
    /// Without an idempotency key it is unfinished, and needs one of the two methods below.
    pub(super) fn unshared(job: Job, controls: &Controls<'_>) -> Result<Self, RequestError> {
        let form = multipart::without_boundary(&job.outbound);
        let content = key::of_essentials(&job, form.as_deref().unwrap_or(&job.outbound.body));
        let given = controls.idempotency_key().map(|(key, _)| key::under_idempotency_key(&job, None, key));
        let options = LookupOptions {
            key: RequestKey(given.unwrap_or(content)),
            content,
            audience: Audience::Payer,
            safe: job.outbound.is_safe(),
            service: Service::Relayed,
            idempotency: given.map(|_| Idempotency { content, takes_first: false }),
            ttl: Default::default(),
            format: controls.format(),
            selection: None,
        };
        Ok(Self { job, options, has_identity: false, is_one_off: false, max_usd: controls.max_usd()? })
    }

    /// Whether it is under `reuse = "none"`, and has no idempotency key by which a retry would be known.
    pub fn needs_call_id(&self) -> bool {
        let is_unshared = self.job.route_match.as_ref().is_some_and(|found| found.route().is_unshared());
        is_unshared && self.options.idempotency.is_none()
    }

    /// Sets it apart from all calls that do not have the same `id`, which is its payment's or else random.
    pub fn set_call_id(&mut self, id: &[u8]) {
        self.options.key = RequestKey(Hasher::new("call").part(self.options.key.0.0).part(id).finish());
    }

    /// x402's `payment-identifier` names one call of its payer's, whatever that call's URL.
    pub fn set_payment_identifier(&mut self, identifier: &str) {
        let Some(route_match) = &self.job.route_match else { return };
        let options = &mut self.options;
        let mut hasher = Hasher::new("payment identifier");
        options.key = RequestKey(hasher.part(&route_match.target.name).part(identifier).finish());
        options.idempotency = Some(Idempotency { content: options.content, takes_first: false });
        options.ttl = route_match.route().ttl;
    }
}
