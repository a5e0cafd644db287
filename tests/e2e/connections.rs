//! A connection that goes quiet gives up its buffers, and must lose nothing by it.

use std::time::Duration;

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tollmesh_tests::*;

#[tokio::test]
async fn pauses_within_a_head_a_body_a_reply_and_between_requests_lose_nothing() {
    let world = World::start().await;
    let reply = world.fetch("/bytes/20000000").buy().await.body;
    let body = json!({"target_url": world.upstream.url("/bytes/20000000")}).to_string();
    let large = format!("POST /proxy HTTP/1.1\r\nhost: a\r\ncontent-length: {}\r\n\r\n{body}", body.len());
    let (large_start, large_end) = large.split_at(large.len() - 5);

    let mut connection = TcpStream::connect(world.gateway.port().address()).await.unwrap();
    for piece in [
        "GET /config HTTP/1.1\r\nhost: a\r\n\r\n",
        "GET /config HTTP/1.1\r\nhost: a\r\n\r\nGET /con",
        "fig HTTP/1.1\r\nhost: a\r\n\r\n",
        large_start,
        large_end,
        "GET /config HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n",
    ] {
        connection.write_all(piece.as_bytes()).await.unwrap();
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    let mut answers = String::new();
    connection.read_to_string(&mut answers).await.unwrap();
    assert_eq!(answers.matches(r#"{"free_mode":false}"#).count(), 4);
    assert!(answers.contains(str::from_utf8(&reply).unwrap()));
}
