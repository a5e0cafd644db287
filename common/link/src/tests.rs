use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tollmesh_core::digest::Digest;
use tollmesh_core::guard::Guard;
use tollmesh_core::hosts::Hosts;
use tollmesh_core::outbound::{Outbound, Schemes, UpstreamUrl};
use tollmesh_core::reply::{Answer, Headers};
use tollmesh_core::run::RunId;
use tollmesh_core::time::Timestamp;

use super::*;

const JOB: Assignment =
    Assignment { id: 7, timeout: Duration::from_secs(30), reply_size: 100, streams: false };

fn keys() -> [SecretKey; 2] {
    [Algorithm::Ed25519, Algorithm::Secp256k1].map(|algorithm| SecretKey::from_seed(algorithm, [0xFF; 32]))
}

fn outbound(url: &str) -> Outbound {
    let (target, _) = UpstreamUrl::parse("url", url, Schemes::Http, Guard { allow_loopback: true }).unwrap();
    let headers = vec![("x-a".parse().unwrap(), b"\xE9".as_slice().try_into().unwrap())];
    Outbound { method: Method::PATCH, target, headers, body: Bytes::from_static(b"\0body") }
}

fn job_message(outbound: &Outbound) -> Bytes {
    [&JOB.head(outbound)[..], &outbound.body].concat().into()
}

fn answer(headers: Headers, size: usize) -> Report {
    Report::Answered(Answer { status: 200, reason: Some("Fine".into()), headers, body: vec![9; size].into() })
}

fn report_message(report: Report, job: u64) -> Bytes {
    let (head, body) = report.write(job);
    [&head[..], &body].concat().into()
}

#[test]
fn a_key_is_read_however_its_pem_was_saved() {
    for key in keys() {
        let changes: [fn(&str) -> String; 5] = [
            |pem| pem.to_owned(),
            |pem| format!("\u{feff}  {}", pem.replace('\n', " \r\n")),
            |pem| pem.replace('\n', ""),
            |pem| pem.replace('\n', "\\n"),
            |pem| format!("-----BEGIN EC PARAMETERS-----\nBgUrgQQACg==\n-----END EC PARAMETERS-----\n{pem}"),
        ];
        for change in changes {
            assert_eq!(PublicKey::from_pem(&change(&key.public_pem())), Some(key.public()));
            assert_eq!(SecretKey::from_pem(&change(&key.to_pem())).unwrap().public(), key.public());
        }
        assert_eq!(PublicKey::from_pem(&key.to_pem()), None);
    }
}

#[test]
fn a_hello_is_good_for_one_session_only() {
    for key in keys() {
        let terms =
            Terms { max_jobs: 1, max_tunnels: 1, request_size: 1, reply_size: 1, hosts: Hosts::default() };
        let hello = || Hello::new(&key, &[1; 32], terms.clone());
        assert_eq!(hello().check(&[1; 32]).unwrap().0, key.public());
        assert!(hello().check(&[2; 32]).is_err());
    }
}

#[test]
fn a_signed_call_is_good_for_its_coordinator_action_body_and_time_only() {
    let [node, other] = keys();
    let (ours, theirs, now) = (other.public(), node.public(), Timestamp::from_millis(5));
    let call = |coordinator, action, body| Call { coordinator, action, body };
    let header = call(&ours, "heartbeat", b"{}").sign(&node, now);
    let check = |call: Call<'_>, header: &str| call.signed_at(&node.public(), header.as_bytes());
    assert_eq!(check(call(&ours, "heartbeat", b"{}"), &header), Some(now));
    assert_eq!(check(call(&theirs, "heartbeat", b"{}"), &header), None);
    assert_eq!(check(call(&ours, "leave", b"{}"), &header), None);
    assert_eq!(check(call(&ours, "heartbeat", b"{ }"), &header), None);
    assert_eq!(check(call(&ours, "heartbeat", b"{}"), &format!("1{header}")), None);
}

#[test]
fn the_hash_chain_is_plain_sha256() {
    let twice = payload_digest(&payload_digest(&[3; 32]).0);
    assert_eq!(hash_chain(Digest([3; 32]), 2), twice);
}

#[test]
fn a_job_arrives_as_it_was_sent_and_under_the_nodes_own_guard() {
    for url in
        ["https://example.com/a b/%7e/../é?x=%20&x=<", "http://[2606:4700::1]:81", "http://bücher.example"]
    {
        let sent = outbound(url);
        let (job, got) = Assignment::read(&job_message(&sent), Guard::default()).unwrap();
        let got = got.unwrap();
        assert_eq!((job.id, job.timeout, job.reply_size), (JOB.id, JOB.timeout, JOB.reply_size));
        assert!(got.target == sent.target, "{url}");
        assert_eq!((got.method, got.headers, got.body), (sent.method, sent.headers, sent.body));
    }
    assert!(
        Assignment::read(&job_message(&outbound("http://127.0.0.1/")), Guard::default()).unwrap().1.is_err()
    );
}

#[test]
fn a_report_that_no_honest_node_could_make_is_nonsense() {
    let plain = || Headers::of(&HeaderMap::from_iter([("etag".parse().unwrap(), 1.into())]));
    let read = |report, job| Report::read(&report_message(report, job), &JOB);
    assert_eq!(read(answer(plain(), 100), JOB.id), Ok(answer(plain(), 100)));
    assert!(read(answer(plain(), 101), JOB.id).is_err());
    assert!(read(answer(plain(), 1), JOB.id + 1).is_err());
    for lines in ["Set-Cookie:a=1\n", "transfer-encoding:chunked\n", " set-cookie:a\n", &"a:\n".repeat(5000)]
    {
        assert!(read(answer(decode(&encode(&lines)).unwrap(), 1), JOB.id).is_err(), "{lines:.30}");
    }
}

#[test]
fn no_damage_to_a_message_causes_a_panic() {
    let mut rng = StdRng::seed_from_u64(4);
    let whole =
        [job_message(&outbound("https://example.com/")), report_message(answer(Headers::default(), 9), 7)];
    let mut refused = 0;
    for round in 0..20_000 {
        let mut bytes = whole[round % 2].to_vec();
        for _ in 0..rng.random_range(1..4) {
            let at = rng.random_range(0..bytes.len());
            bytes[at] = rng.random();
        }
        bytes.truncate(rng.random_range(0..bytes.len() * 3));
        let bytes = Bytes::from(bytes);
        refused += usize::from(Assignment::read(&bytes, Guard::default()).is_err());
        refused += usize::from(Report::read(&bytes, &JOB).is_err());
        refused += usize::from(decode::<Hello>(&bytes).is_err());
    }
    assert!((40_000..60_000).contains(&refused), "{refused}");
}

#[test]
fn a_release_1_coordinator_reads_a_hello_that_a_policy_follows() {
    let [key, _] = keys();
    let terms =
        Terms { max_jobs: 7, max_tunnels: 1, request_size: 1, reply_size: 1, hosts: Hosts::default() };
    let message = [encode(&Hello::new(&key, &[1; 32], terms)), encode(&Policy::default())].concat();
    assert_eq!(decode::<Hello>(&message).unwrap().check(&[1; 32]).unwrap().1.max_jobs, 7);
}

#[test]
fn a_policy_rules_out_other_ports_and_denied_hosts() {
    let policy = Policy { denied_hosts: Hosts::parse(&["*.example.org"]).unwrap(), ..Policy::default() };
    let may_allow = |url| policy.may_allow(&outbound(url).target.origin);
    assert!(may_allow("https://example.com") && may_allow("http://127.0.0.1:9000"));
    assert!(!may_allow("http://example.com:25") && !may_allow("https://www.example.org."));
}

#[test]
fn sealed_frames_are_read_wherever_they_are_split() {
    let bytes = [sealed_frames(&[], b"hello"), sealed_frames(&[RunId(7), RunId(8)], b"again")].concat();
    for size in 1..=bytes.len() {
        let (mut reader, mut seen) = (SealedReader::default(), Vec::new());
        for mut piece in bytes.chunks(size).map(Bytes::copy_from_slice) {
            while let Some(frame) = reader.read(&mut piece).unwrap() {
                match frame {
                    SealedFrame::Job(run) => seen.extend(format!("<{run}>").bytes()),
                    SealedFrame::Ciphertext(ciphertext) => seen.extend(ciphertext),
                }
            }
        }
        assert_eq!(seen, b"hello<7><8>again");
    }
    assert!(SealedReader::default().read(&mut vec![2; 9].into()).is_err());
}
