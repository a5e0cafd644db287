//! What several targets need.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use http::Method;
use tokio::runtime::{Builder, Runtime};
use tollmesh_core::guard::Guard;
use tollmesh_core::money::Price;
use tollmesh_core::outbound::{Schemes, UpstreamUrl};
use tollmesh_core::targets::{Catalog, Pattern, Pricing, Route, Router, Target};
use tollmesh_settlement::{Assets, Charge, PaymentService, PaymentsConfig};
use tollmesh_store::Records;

/// The first `N` parts of `input` between NULs. The last is all that is left, and missing ones are empty.
pub fn parts<const N: usize>(input: &[u8]) -> [&[u8]; N] {
    let mut parts = input.splitn(N, |byte| *byte == 0);
    std::array::from_fn(|_| parts.next().unwrap_or_default())
}

pub fn route(method: Option<Method>, pattern: Pattern, pricing: Pricing) -> Route {
    Route {
        method,
        pattern,
        pricing,
        ttl: Duration::ZERO,
        timeout: Duration::ZERO,
        safe: None,
        idempotent: false,
        reuse: None,
        closed: None,
        metering: None,
        payer_fields: Vec::new(),
        docs: Default::default(),
    }
}

/// One target, named `shop`, whose base URL is `https://shop.example/v1`. Nothing is ever sent there.
pub fn shop(routes: Vec<Route>) -> Catalog {
    let (url, _) =
        UpstreamUrl::parse("url", "https://shop.example", Schemes::Http, Guard::default()).unwrap();
    Catalog(vec![Arc::new(Target {
        name: "shop".into(),
        origin: url.origin,
        base: Pattern::parse_base("/v1").unwrap(),
        credential: None,
        forwarded: tollmesh_core::targets::ForwardedHeaders {
            named: vec![http::header::CONTENT_TYPE],
            all: false,
        },
        hosts: Vec::new(),
        routes: Router::new(routes),
    })])
}

/// Every network and scheme of `tollmesh dev`.
pub static SANDBOX: LazyLock<(Runtime, PaymentService)> = LazyLock::new(|| {
    let (runtime, mut config) =
        (Builder::new_current_thread().enable_time().build().unwrap(), PaymentsConfig::default());
    config.fill_for_dev(None);
    let service = runtime.block_on(PaymentService::open(&config, Records::in_memory())).unwrap();
    (runtime, service)
});

/// One request, at the sandbox's price.
pub fn charge() -> Charge<'static> {
    Charge {
        price: Price::Request,
        resource: "",
        description: "",
        extensions: None,
        assets: Assets::All,
        schemes: tollmesh_settlement::Schemes::All { timeout: Duration::from_secs(30) },
    }
}
