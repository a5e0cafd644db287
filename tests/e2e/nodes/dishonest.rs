//! A node that tampers with the ciphertext that it carries, and records all of it.

use std::future::pending;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{Request, Response, StatusCode};
use parking_lot::Mutex;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tollmesh_link::{Policy, SealedFrame, SealedReader, next_piece, path, send};
use tollmesh_tests::*;

use super::impostor::{Conduct, Impostor};
use super::{raw_site, served_by};

/// A request and a reply are both far longer than this, and a TLS handshake is shorter.
const PAST_HANDSHAKE: usize = 6000;
const SECRETS: [&str; 4] = ["secret-path", "secret-header", "secret-order", "secret-price"];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    Delays,
    Stalls,
    Drops,
    CutsShort,
    Alters,
    Replays,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Trick {
    Declines,
    InHandshake(Fault),
    InRequest(Fault),
    InReply(Fault),
}

/// One direction of a connection, in which a fault strikes once.
struct Tampering {
    fault: Fault,
    bytes_before: usize,
}

impl Tampering {
    /// What is passed on in place of `piece`. `None` ends the stream.
    async fn apply(&mut self, piece: &[u8]) -> Option<Vec<u8>> {
        let Some((good, rest)) =
            piece.split_at_checked(self.bytes_before).filter(|(_, rest)| !rest.is_empty())
        else {
            self.bytes_before -= piece.len();
            return Some(piece.to_vec());
        };
        self.bytes_before = usize::MAX;
        match self.fault {
            Fault::None => Some(piece.to_vec()),
            Fault::Delays => {
                tokio::time::sleep(Duration::from_millis(300)).await;
                Some(piece.to_vec())
            }
            Fault::Stalls => pending().await,
            Fault::Drops => Some([good, &rest[1..]].concat()),
            Fault::CutsShort => None,
            Fault::Alters => Some([good, &[rest[0] ^ 1], &rest[1..]].concat()),
            Fault::Replays => Some([good, &piece[..=good.len()], rest].concat()),
        }
    }
}

struct Carrier {
    trick: Trick,
    /// The one server that it will connect to.
    upstream: SocketAddr,
    /// Every stream's head, and every byte in either direction.
    record: Mutex<Vec<u8>>,
    /// What it was asked to send, by connection.
    sent: Mutex<Vec<Vec<u8>>>,
}

impl Carrier {
    async fn join(mesh: &Mesh, upstream: SocketAddr, trick: Trick) -> (Impostor, Arc<Self>) {
        let mut node = Impostor::start(&mesh.gateway, Conduct::Honest).await;
        node.paid_join().await.await.assert_status(200);
        let carrier = Arc::new(Self { trick, upstream, record: Mutex::default(), sent: Mutex::default() });
        let own = carrier.clone();
        let take = move |request, responder| {
            let own = own.clone();
            async move { own.carry(request, responder).await.unwrap_or_default() }
        };
        node.link_with(Some(Policy::default()), take).await;
        (node, carrier)
    }

    async fn carry(&self, request: Request<RecvStream>, mut responder: SendResponse<Bytes>) -> Option<()> {
        let (head, mut receiving) = request.into_parts();
        self.record.lock().extend(format!("{} {:?}", head.uri, head.headers).bytes());
        if head.uri.path() != path::SEALED {
            while let Some(piece) = next_piece(&mut receiving, &mut { u64::MAX }).await.ok()? {
                self.record.lock().extend(piece);
            }
            return None;
        }
        let [(out, out_after), (back, back_after)] = match self.trick {
            Trick::Declines => {
                let refusal = Response::builder().status(StatusCode::SERVICE_UNAVAILABLE).body(()).ok()?;
                return responder.send_response(refusal, true).ok().map(drop);
            }
            Trick::InHandshake(fault) => [(Fault::None, 0), (fault, 200)],
            Trick::InRequest(fault) => [(fault, PAST_HANDSHAKE), (Fault::None, 0)],
            Trick::InReply(fault) => [(Fault::None, 0), (fault, PAST_HANDSHAKE)],
        };
        let (mut from, mut to) = TcpStream::connect(self.upstream).await.ok()?.into_split();
        let mut sending = responder.send_response(Response::new(()), false).ok()?;
        let number = {
            let mut sent = self.sent.lock();
            sent.push(Vec::new());
            sent.len() - 1
        };
        let outward = async {
            let (mut reader, mut tampering) =
                (SealedReader::default(), Tampering { fault: out, bytes_before: out_after });
            while let Some(mut piece) = next_piece(&mut receiving, &mut { u64::MAX }).await.ok()? {
                self.record.lock().extend(&piece);
                while let Some(frame) = reader.read(&mut piece).unwrap() {
                    let SealedFrame::Ciphertext(ciphertext) = frame else { continue };
                    self.sent.lock()[number].extend(&ciphertext);
                    let Some(passed) = tampering.apply(&ciphertext).await else {
                        return to.shutdown().await.ok();
                    };
                    to.write_all(&passed).await.ok()?;
                }
            }
            to.shutdown().await.ok()
        };
        let inward = async {
            let (mut buffer, mut tampering) =
                (vec![0; 4096], Tampering { fault: back, bytes_before: back_after });
            while let Ok(count @ 1..) = from.read(&mut buffer).await {
                self.record.lock().extend(&buffer[..count]);
                let Some(passed) = tampering.apply(&buffer[..count]).await else { break };
                send(&mut sending, passed.into()).await.ok()?;
            }
            sending.send_data(Bytes::new(), true).ok()
        };
        tokio::join!(outward, inward).1
    }

    /// Sends the upstream all that it was ever asked to, again, and waits until the upstream hangs up.
    async fn replay_all(&self) {
        let transcripts = self.sent.lock().clone();
        for transcript in transcripts {
            let mut tcp = TcpStream::connect(self.upstream).await.unwrap();
            // The upstream may refuse it half-way.
            let _ = tcp.write_all(&transcript).await;
            let _ = tcp.shutdown().await;
            let _ = tcp.read_to_end(&mut Vec::new()).await;
        }
    }

    fn assert_saw_no_secret(&self) {
        let record = String::from_utf8_lossy(&self.record.lock()).into_owned();
        assert!(record.contains(&format!("/sealed?http://{}", self.upstream)), "it was given no sealed work");
        for secret in SECRETS {
            assert!(!record.contains(secret), "{:?} showed the node {secret}", self.trick);
        }
    }
}

/// What becomes of a request.
#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Carried,
    Local,
    Error(u16, &'static str),
}

const UNKNOWN: End = End::Error(502, "outcome_unknown");

/// Sends a read and a write through a node that plays `trick`, and judges all that they leave behind.
async fn play(transport: Transport, trick: Trick, ends: [End; 2]) {
    let stalls = matches!(trick, Trick::InRequest(Fault::Stalls) | Trick::InReply(Fault::Stalls));
    let time_limit = if stalls { "8s" } else { "60s" };
    let mesh = Mesh::sealed(0, transport, |config| config.set("limits.upstream_timeout", time_limit)).await;
    let address = mesh.upstream.url("").trim_start_matches("https://").parse().unwrap();
    let (node, carrier) = Carrier::join(&mesh, address, trick).await;
    let price = "secret-price ".repeat(10_000);
    let request = |method: &str, body: String| {
        let path = format!("/secret-path/{method}");
        mesh.upstream.answer(&path, 200, &[("content-type", "text/plain")], price.clone());
        let headers = json!({"accept": "secret-header"});
        let request = json!({"target_url": mesh.upstream.url(&path), "method": method, "headers": headers, "body": body});
        mesh.gateway.proxy(request).verbose()
    };
    let order = "secret-order ".repeat(5000);
    let calls = [request("GET", order.clone()), request("POST", order).header("x-node-trust", "sealed")];
    let payer = Payer::random();

    for (call, end) in calls.iter().zip(ends) {
        let reply = call.buy_as(&payer).await;
        if let End::Error(status, code) = end {
            reply.assert_error(status, code);
            continue;
        }
        assert_eq!(
            served_by(&reply),
            if end == End::Carried { node.id() } else { "local".to_owned() },
            "{trick:?}"
        );
        assert!(reply.data() == price, "{trick:?} changed a reply");
    }
    if !matches!(ends[0], End::Error(..)) {
        assert!(
            calls[0].send().await.data() == price,
            "{trick:?} changed what a stranger gets from the cache"
        );
    }
    let before = mesh.upstream.calls();
    carrier.replay_all().await;
    let repeated = calls[1].buy_as(&payer).await;
    assert_eq!(repeated.status, if ends[1] == UNKNOWN { 502 } else { 200 });
    assert_eq!(mesh.upstream.calls(), before, "{trick:?}");
    assert!(mesh.upstream.calls_to("/secret-path/POST") <= 1, "{trick:?} caused a second write");

    carrier.assert_saw_no_secret();
    let carried = ends.iter().filter(|end| **end == End::Carried).count() as u64;
    let earnings = node.status().await.json()["earnings"][0]["earned"].clone();
    assert_eq!(earnings.as_str().unwrap_or("0"), (carried * PRICE * 8 / 10).to_string(), "{trick:?}");
    assert_eq!(mesh.facilitator.paid_by(&payer.address()), 2 * PRICE);
}

#[tokio::test]
async fn a_node_that_only_listens_or_delays_learns_nothing_and_earns() {
    play(Transport::Tls, Trick::InReply(Fault::None), [End::Carried; 2]).await;
    play(Transport::Http2, Trick::InReply(Fault::Delays), [End::Carried; 2]).await;
}

#[tokio::test]
async fn a_node_that_declines_costs_the_caller_nothing() {
    play(Transport::Tls, Trick::Declines, [End::Local; 2]).await;
}

#[tokio::test]
async fn a_node_that_spoils_the_handshake_loses_the_read_and_the_write() {
    for fault in [Fault::Stalls, Fault::CutsShort, Fault::Alters] {
        play(Transport::Tls, Trick::InHandshake(fault), [End::Local; 2]).await;
    }
}

#[tokio::test]
async fn a_node_that_tampers_with_a_request_changes_nothing() {
    for fault in [Fault::Drops, Fault::CutsShort, Fault::Alters, Fault::Replays] {
        play(Transport::Tls, Trick::InRequest(fault), [End::Local, UNKNOWN]).await;
    }
}

#[tokio::test]
async fn a_node_that_tampers_with_a_reply_changes_nothing() {
    for fault in [Fault::Drops, Fault::CutsShort, Fault::Alters, Fault::Replays] {
        play(Transport::Tls, Trick::InReply(fault), [End::Local, UNKNOWN]).await;
    }
}

#[tokio::test]
async fn a_node_that_tampers_with_http2_changes_nothing() {
    for trick in [Trick::InReply(Fault::CutsShort), Trick::InReply(Fault::Alters)] {
        play(Transport::Http2, trick, [End::Local, UNKNOWN]).await;
    }
}

#[tokio::test]
async fn a_node_that_holds_a_reply_back_causes_a_clear_error() {
    play(Transport::Tls, Trick::InReply(Fault::Stalls), [End::Error(504, "upstream_timeout"), UNKNOWN]).await;
}

#[tokio::test]
async fn a_reply_that_ends_with_its_connection_cannot_be_cut_short() {
    let (identity, port, text) = (Identity::new(b"http/1.1"), Port::reserve(), "price ".repeat(20_000));
    // So that whole TLS records, and with them the head, arrive before the cut.
    let tls = {
        let mut config = (**identity.acceptor.config()).clone();
        config.max_fragment_size = Some(512);
        Arc::new(config).into()
    };
    let answer = format!("HTTP/1.0 200 OK\r\ncontent-type: text/plain\r\n\r\n{text}");
    let _site = raw_site(port.address(), Some(tls), answer).await;
    let mesh =
        Mesh::sealed(0, Transport::Tls, |config| config.set("upstream.ca_file", identity.ca_file.path()))
            .await;
    let (_node, carrier) = Carrier::join(&mesh, port.address(), Trick::InReply(Fault::CutsShort)).await;
    let fetch = |path: &str| mesh.gateway.fetch(&format!("https://{}{path}", port.address()));

    let reply = fetch("/whole").verbose().buy().await;
    assert!(served_by(&reply) == "local" && reply.data() == text);
    let stream = fetch("/stream").header("x-stream", "true").signed_by(&Payer::random()).await;
    let (part, is_whole) = stream.open().await.rest().await;
    assert!(!is_whole && text.starts_with(&part));
    assert_eq!(carrier.sent.lock().len(), 2);
}
