//! A payment's JSON, for a sandbox to verify. After a NUL come the bytes that stand in base64 for its `@`, since
//! a fuzzer cannot see through base64 to a Solana transaction or an ICP signature.

use base64::prelude::{BASE64_STANDARD, Engine};
use tollmesh_core::money::Usd;
use tollmesh_core::shares::CallerId;
use tollmesh_payments::schemes::SchemePayload;

use crate::fixtures::{SANDBOX, charge, parts};

pub fn check(input: &[u8]) {
    let ((runtime, service), [json, inner]) = (&*SANDBOX, parts(input));
    let inner = BASE64_STANDARD.encode(inner);
    let json = Vec::from_iter(json.splitn(2, |byte| *byte == b'@')).join(inner.as_bytes());
    drop(SchemePayload::decode(input));
    let Ok(SchemePayload::Exact(payload)) = SchemePayload::decode(BASE64_STANDARD.encode(json).as_bytes())
    else {
        return;
    };
    if let Ok(payment) = runtime.block_on(service.verify(&payload, &charge(), CallerId::MANY)) {
        assert_eq!((payment.id, payment.usd), (payload.id(), Usd::micros(1000)));
    }
}
