//! A payment's JSON, for a sandbox to verify. After a NUL come the bytes that stand in base64 for its `@`, since
//! a fuzzer cannot see through base64 to a Solana transaction or an ICP signature.

#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use tokio::runtime::{Builder, Runtime};
use tollmesh_core::money::{Price, Usd};
use tollmesh_payments::schemes::SchemePayload;
use tollmesh_settlement::{Assets, Charge, PaymentService, PaymentsConfig, Schemes};
use tollmesh_store::Records;

static SANDBOX: LazyLock<(Runtime, PaymentService)> = LazyLock::new(|| {
    let (runtime, mut config) =
        (Builder::new_current_thread().enable_time().build().unwrap(), PaymentsConfig::default());
    config.fill_for_dev(None);
    let service = runtime.block_on(PaymentService::open(&config, Records::in_memory())).unwrap();
    (runtime, service)
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (runtime, service) = &*SANDBOX;
    let mut parts = input.splitn(2, |byte| *byte == 0);
    let (json, inner) = (parts.next().unwrap(), BASE64_STANDARD.encode(parts.next().unwrap_or_default()));
    let json = Vec::from_iter(json.splitn(2, |byte| *byte == b'@')).join(inner.as_bytes());
    drop(SchemePayload::decode(input));
    let Ok(presented) = SchemePayload::decode(BASE64_STANDARD.encode(json).as_bytes()) else { return };
    let charge = Charge {
        price: Price::Request,
        resource: "",
        description: "",
        extensions: None,
        assets: Assets::All,
        schemes: Schemes::All { timeout: Duration::from_secs(30) },
    };
    match presented {
        SchemePayload::Exact(payload) => {
            if let Ok(payment) = runtime.block_on(service.verify(&payload, &charge)) {
                assert_eq!((payment.id, payment.usd), (payload.id(), Usd::micros(1000)));
            }
        }
        SchemePayload::Upto(permit) => {
            if let Ok(payment) = runtime.block_on(service.verify_permit(&permit, &charge)) {
                assert_eq!(payment.usd, Usd::micros(1000));
            }
        }
        SchemePayload::Channel(voucher) => drop(service.check_voucher(&voucher, &charge)),
    }
});
