//! Each message that a node or a coordinator reads from the other.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use serde_json::value::RawValue;
use tollmesh_core::digest::Digest;
use tollmesh_core::guard::Guard;
use tollmesh_core::key::RequestKey;
use tollmesh_core::reply::{Freshness, Meta, Outcome, Reply, StoredReply};
use tollmesh_core::run::{RequestOrder, RunId, Service};
use tollmesh_core::time::Timestamp;
use tollmesh_link::{
    Algorithm, Assignment, Benchmark, Call, Hello, Policy, PublicKey, Report, SecretKey, decode, encode,
};

static KEY: LazyLock<PublicKey> =
    LazyLock::new(|| SecretKey::from_seed(Algorithm::Ed25519, [7; 32]).public());

fn report(message: &Bytes) {
    let job = Assignment { id: 1, timeout: Duration::ZERO, reply_size: 1000, streams: false };
    let Ok(Report::Answered(answer)) = Report::read(message, &job) else { return };
    assert!(answer.body.len() <= 1000);
    let (key, now) = (RequestKey(Digest([0; 32])), Timestamp::default());
    let order = RequestOrder { key, content: None, ttl_millis: 0, safe: true, service: Service::Proxy };
    let outcome = Outcome::Answered { answer, node: None };
    let reply = Reply::new(StoredReply {
        run: RunId(1),
        freshness: Freshness::of(&outcome, &order, now),
        content: None,
        outcome,
    });
    let written = reply.written(None, Some(&Meta { cached: false, key, took: Duration::ZERO, now })).concat();
    serde_json::from_slice::<&RawValue>(&written).expect("whatever a node says, its reply is JSON");
}

pub fn check(input: &[u8]) {
    let Some((kind, message)) = input.split_first() else { return };
    let message = &Bytes::copy_from_slice(message);
    match kind % 7 {
        0 => report(message),
        1 => drop(Assignment::read(message, Guard::default())),
        2 => drop(decode::<Hello>(message).and_then(|hello| hello.check(&[0; 32]))),
        3 => assert!(Benchmark::open(message, &KEY).is_err()),
        4 => {
            assert!(Call { coordinator: &KEY, action: "leave", body: b"" }.signed_at(&KEY, message).is_none())
        }
        5 => drop(PublicKey::from_pem(&String::from_utf8_lossy(message))),
        _ => {
            let Ok(policy) = Policy::read(message) else { return };
            assert!(policy.ports.is_within_limit() && policy.denied_hosts.is_within_limit());
            assert_eq!(Policy::read(&encode(&policy)), Ok(policy));
        }
    }
}
