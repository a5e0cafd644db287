//! A body for `POST /proxy`, a NUL, and what its upstream answers.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method};
use serde_json::Value;
use serde_json::value::RawValue;
use tollmesh_core::guard::Guard;
use tollmesh_core::money::Usd;
use tollmesh_core::reply::{Answer, Freshness, Outcome, Reply, StoredReply};
use tollmesh_core::request::{Fields, ProxyRequest};
use tollmesh_core::run::RunId;
use tollmesh_core::targets::{Catalog, Pattern, Pricing};
use tollmesh_core::time::Timestamp;
use tollmesh_link::Assignment;

use crate::fixtures::{parts, route, shop};

static CATALOG: LazyLock<Catalog> = LazyLock::new(|| {
    let pricing = Pricing::Parameter { name: "usd".into(), min: Usd::dollars(1), max: Usd::dollars(5) };
    shop(vec![route(Some(Method::GET), Pattern::parse("/items/:id").unwrap(), pricing)])
});

pub fn check(input: &[u8]) {
    let [body, answered] = parts(input);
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
    let freshness =
        Freshness::of(&outcome, &request.options.order(request.options.key), Timestamp::default());
    let reply = Reply::new(StoredReply { run: RunId(1), freshness, content: None, outcome });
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
}
