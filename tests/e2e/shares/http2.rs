//! HTTP/2: how many streams a connection has, and what they hold.

use bytes::Bytes;
use h2::RecvStream;
use h2::client::{ResponseFuture, SendRequest};
use tokio_util::task::AbortOnDropHandle;

use super::*;

const KEY: &str = "limits.http2_buffer_size";

struct Connection {
    sender: SendRequest<Bytes>,
    task: AbortOnDropHandle<Result<(), h2::Error>>,
}

impl Connection {
    /// From 127.0.0.`host`. Each response can send `window` bytes before it is read.
    async fn open(world: &World, host: u8, window: u32) -> Self {
        let socket = world.gateway.port().send_from(host, b"").await;
        let mut builder = h2::client::Builder::new();
        builder.initial_window_size(window).initial_connection_window_size(1 << 30);
        let (sender, connection) = builder.handshake(socket).await.unwrap();
        let task = AbortOnDropHandle::new(tokio::spawn(connection));
        eventually("the settings arrive", async || sender.current_max_send_streams() < usize::MAX).await;
        Self { sender, task }
    }

    /// A `POST /proxy` for the upstream's `target`. An empty `bearer` pays nothing.
    async fn fetch(&self, world: &World, target: &str, bearer: &str) -> ResponseFuture {
        let body = json!({"target_url": world.upstream.url(target)}).to_string();
        let request = http::Request::post(format!("{}/proxy", world.gateway.url()))
            .header("content-length", body.len())
            .header("authorization", bearer);
        let mut sender = self.sender.clone().ready().await.unwrap();
        let (response, mut upload) = sender.send_request(request.body(()).unwrap(), false).unwrap();
        // A stream that is refused may be closed before its body is sent.
        let _ = upload.send_data(body.into(), true);
        response
    }
}

async fn read(mut body: RecvStream) -> String {
    let mut bytes = Vec::new();
    while let Some(piece) = body.data().await {
        let piece = piece.unwrap();
        body.flow_control().release_capacity(piece.len()).unwrap();
        bytes.extend(piece);
    }
    String::from_utf8(bytes).unwrap()
}

#[tokio::test]
async fn a_connection_has_128_streams_at_once_and_another_has_its_own() {
    let world = World::with(patient).await;
    let (greedy, bearer) = (Connection::open(&world, 2, 1 << 16).await, world.gateway.bearer("1").await);
    assert_eq!(greedy.sender.current_max_send_streams(), 128);
    world.upstream.hold();
    let mut responses = Vec::new();
    for number in 0..128 {
        responses.push(greedy.fetch(&world, &format!("/{number}"), &bearer).await);
    }
    world.upstream.until_called(128).await;
    responses.push(greedy.fetch(&world, "/waits", &bearer).await);
    let other = Connection::open(&world, 3, 1 << 16).await;
    responses.push(other.fetch(&world, "/other", &bearer).await);
    world.upstream.until_called(129).await;
    assert_eq!(world.upstream.calls_to("/waits"), 0);

    world.upstream.release();
    for response in join_all(responses).await {
        assert_eq!(response.unwrap().status(), 200);
    }
}

#[tokio::test]
async fn unread_streams_stay_within_their_share_and_give_way_to_another_address() {
    let (world, target) = (World::with(|config| patient(config).set(KEY, 4 * MIB)).await, "/bytes/100000");
    world.fetch(target).buy().await.assert_status(200);
    let greedy = [Connection::open(&world, 2, 1000).await, Connection::open(&world, 3, 1000).await];
    let mut unread = Vec::new();
    let refusal = loop {
        assert!(unread.len() < 40, "more is unread than one address's share");
        let response = greedy[0].fetch(&world, target, "").await.await.unwrap();
        match response.status().as_u16() {
            200 => unread.push(response),
            _ => break response,
        }
    };
    assert!(refusal.status() == 503 && refusal.headers().contains_key("retry-after"));
    assert!(read(refusal.into_body()).await.contains(&format!("this caller's share of {KEY}")));
    while world.gateway.limit(KEY, "used").await < 15 * MIB as u64 / 4 {
        unread.push(greedy[1].fetch(&world, target, "").await.await.unwrap());
    }

    let other = Connection::open(&world, 4, 1000).await;
    let mut served = Vec::new();
    eventually("ten streams are served at once", async || {
        let response = other.fetch(&world, target, "").await.await.unwrap();
        served.extend(Some(response).filter(|response| response.status() == 200));
        served.len() == 10
    })
    .await;
    for response in served {
        assert!(read(response.into_body()).await.contains(&"x".repeat(100_000)));
    }
    eventually("the largest holder is closed", async || greedy[0].task.is_finished()).await;
    drop(greedy);
    eventually("all is given back", async || world.gateway.limit(KEY, "used").await == 0).await;
}

#[tokio::test]
async fn large_replies_pause_at_the_budget_and_are_whole_when_they_are_read() {
    let (world, target) = (World::with(|config| patient(config).set(KEY, MIB)).await, "/bytes/500000");
    let (connection, bearer) = (Connection::open(&world, 2, 16_384).await, world.gateway.bearer("1").await);
    world.upstream.hold();
    let mut responses = Vec::new();
    for _ in 0..40 {
        responses.push(connection.fetch(&world, target, &bearer).await);
    }
    world.gateway.until_asked(40).await;
    world.upstream.release();
    let responses = join_all(responses).await;
    eventually("the share is used", async || world.gateway.limit(KEY, "reached").await > 0).await;
    assert!(world.gateway.limit(KEY, "used").await <= MIB as u64);
    for body in join_all(responses.into_iter().map(|response| read(response.unwrap().into_body()))).await {
        assert!(body.contains(&"x".repeat(500_000)));
    }
}
