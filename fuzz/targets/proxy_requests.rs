//! A body for `POST /proxy`, a NUL, and what its upstream answers.

#![no_main]

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method};
use serde_json::Value;
use serde_json::value::RawValue;
use tollmesh_core::guard::Guard;
use tollmesh_core::money::Usd;
use tollmesh_core::order::RequestOrder;
use tollmesh_core::outbound::{Schemes, UpstreamUrl};
use tollmesh_core::reply::{Answer, Freshness, Outcome, Reply, StoredReply};
use tollmesh_core::request::{Fields, ProxyRequest};
use tollmesh_core::run::RunId;
use tollmesh_core::targets::{Catalog, Pattern, Pricing, Route, Router, Target};
use tollmesh_core::time::Timestamp;
use tollmesh_link::Assignment;

static CATALOG: LazyLock<Catalog> = LazyLock::new(|| {
    let (target, _) =
        UpstreamUrl::parse("url", "https://shop.example", Schemes::Http, Guard::default()).unwrap();
    let route = Route {
        method: Some(Method::GET),
        pattern: Pattern::parse("/items/:id").unwrap(),
        pricing: Pricing::Parameter { name: "usd".into(), min: Usd::dollars(1), max: Usd::dollars(5) },
        ttl: Duration::ZERO,
        timeout: Duration::ZERO,
        safe: None,
        idempotent: false,
        reuse: None,
        closed: None,
        metering: None,
        payer_fields: Vec::new(),
        docs: Default::default(),
    };
    let (base, routes) = (Pattern::parse_base("/v1").unwrap(), Router::new(vec![route]));
    let listing = Target {
        name: "shop".into(),
        origin: target.origin,
        base,
        credential: None,
        forwarded: Default::default(),
        hosts: Vec::new(),
        routes,
    };
    Catalog(vec![Arc::new(listing)])
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut parts = input.splitn(2, |byte| *byte == 0);
    let (body, answered) = (parts.next().unwrap(), parts.next().unwrap_or_default());
    let Ok(request) = ProxyRequest::parse(&HeaderMap::new(), body, 128, Guard::default(), &CATALOG) else {
        return;
    };
    let outbound = &request.job.outbound;
    if request.job.route_match.is_some() {
        let id =
            outbound.target.path.path().strip_prefix("/v1/items/").expect("only the listed route is sent");
        assert!(!id.contains('/') && !id.trim_matches('.').is_empty());
    } else {
        let job = Assignment { id: 1, timeout: Duration::ZERO, reply_size: 0, streams: false };
        let (_, read) = Assignment::read(&job.head(outbound).into(), Guard::default()).unwrap();
        let read = read.expect("a node takes what its coordinator took");
        assert_eq!(
            (read.target.to_string(), &read.headers),
            (outbound.target.to_string(), &outbound.headers)
        );
    }

    let answer = Answer {
        status: 200,
        reason: None,
        headers: Default::default(),
        body: Bytes::copy_from_slice(answered),
    };
    let outcome = Outcome::Answered { answer, node: None };
    let life = Freshness::of(&outcome, &RequestOrder::of(&request.options), Timestamp::default());
    let reply = Reply::new(StoredReply { run: RunId(1), life, content: None, outcome });
    let written = reply.written(request.options.selection.as_deref(), None).concat();
    serde_json::from_slice::<&RawValue>(&written).expect("a reply is JSON");
    let list = Fields::parse(body, 128).unwrap().get("select").unwrap();
    if let (Some(list), Ok(whole)) = (list, serde_json::from_slice::<Value>(reply.plain())) {
        let part: Value = serde_json::from_slice(&written).unwrap();
        for pointer in serde_json::from_str::<Vec<String>>(list.get()).unwrap() {
            if let Some(value) = whole["data"].pointer(&pointer) {
                assert_eq!(part["data"].pointer(&pointer), Some(value));
            }
        }
    }
});
