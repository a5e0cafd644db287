//! One caller cannot take the server's memory, disk or time from the others.

use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

const MIB: u64 = 1 << 20;

/// Opens a connection to the debate server, and sends as much of `request` as it will take.
async fn send(fixture: &DebateFixture, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(fixture.server.url().trim_start_matches("http://")).await.unwrap();
    // The server may refuse the request, and close the connection, before all of it is sent.
    let _ = stream.write_all(request.as_bytes()).await;
    stream
}

async fn status_of(stream: &mut TcpStream) -> String {
    let mut line = [0; 12];
    stream.read_exact(&mut line).await.unwrap();
    String::from_utf8_lossy(&line[9..]).into()
}

/// Asserts that the server's peak memory has grown by less than `mib` since it was `before`.
#[track_caller]
fn assert_grew_less(fixture: &DebateFixture, before: u64, mib: u64) {
    let grown = (fixture.dev.process().peak_memory() - before) / MIB;
    println!("memory grew by {grown} MiB");
    assert!(grown < mib, "memory grew by {grown} MiB");
}

fn disk_bytes(fixture: &DebateFixture) -> u64 {
    std::os::unix::fs::MetadataExt::blocks(
        &fixture.dev.data_dir().join("debate/debate.redb").metadata().unwrap(),
    ) * 512
}

/// A question of 100,000 characters, whose 20,000 words all differ.
fn long_question(number: u32) -> String {
    let word =
        |index: u32| (0..4).map(move |place| char::from(b'a' + (index / 26_u32.pow(place) % 26) as u8));
    (0..20_000).flat_map(|index| word(number * 20_000 + index).chain([' '])).collect()
}

#[tokio::test]
async fn a_credential_is_checked_before_its_body_is_read() {
    let fixture = DebateFixture::with(|config, _| config.set("accounts.allow_anonymous", false)).await;
    for path in ["/debate", "/api/synthesise", "/api/v1/requests", "/v1/chat/completions", "/api/keys"] {
        let head = format!("POST {path} HTTP/1.1\r\nhost: test\r\ncontent-length: 2000000\r\n\r\n{{");
        assert_eq!(status_of(&mut send(&fixture, &head).await).await, "401", "{path}");
    }
}

#[tokio::test]
async fn tiny_objects_and_unfinished_uploads_take_little_memory() {
    let fixture = DebateFixture::start().await;
    let (before, tiny) =
        (fixture.dev.process().peak_memory(), format!("{{\"a\":[{}0]}}", r#"{"":0},"#.repeat(290_000)));
    for reply in join_all((0..3).map(|_| fixture.server.post("/api/card", tiny.clone()).into_future())).await
    {
        assert!(reply.assert_status(400).text().contains("JSON values"));
    }
    assert!(
        fixture.server.post("/debate", "[".repeat(100)).await.assert_status(400).text().contains("nested")
    );
    let upload = format!(
        "POST /api/card HTTP/1.1\r\nhost: test\r\ncontent-length: 2000001\r\n\r\n{}",
        " ".repeat(2_000_000)
    );
    let _uploads = join_all((0..200).map(|_| send(&fixture, &upload))).await;
    fixture.dev_client().debate("Is it so?").await.events().last("final");
    assert_grew_less(&fixture, before, 128);
}

#[tokio::test]
async fn long_questions_take_disk_in_step_with_their_text_and_are_found() {
    let fixture = DebateFixture::start().await;
    let (client, before) = (fixture.dev_client(), disk_bytes(&fixture));
    for number in 0..10 {
        client.debate(&long_question(number)).await.events().last("final");
    }
    let grown = disk_bytes(&fixture) - before;
    println!("the store grew by {grown} bytes");
    assert!(grown < 12 * MIB, "the store grew by {grown} bytes");
    let words = long_question(3)[50_000..50_008].replace(' ', "+");
    assert_eq!(client.get(&format!("/v1/user/history?search={words}")).await["pagination"]["total"], 1);
}

#[tokio::test]
async fn searches_and_unread_pages_leave_others_served_and_memory_bounded() {
    let fixture = DebateFixture::start().await;
    let client = fixture.dev_client();
    fixture.provider.script(|_| ModelReply::failure());
    // A debug build is slow at JSON, so this is a smaller history than the `debate-neighbour` benchmark has.
    for number in 0..40 {
        client
            .chat(json!({"messages": [{"role": "user", "content": long_question(number % 20)}]}))
            .await
            .assert_status(502);
    }
    let before = fixture.dev.process().peak_memory();
    let searches: Vec<_> = (0..20)
        .map(|_| client.call("GET /v1/user/history?search=a+b&limit=1", Value::Null).spawn())
        .collect();
    let other = fixture.account("free").await;
    other.get("/v1/user/history").await;
    for search in searches {
        assert_eq!(search.await.unwrap().unwrap().json()["pagination"]["total"], 40);
    }

    let page = format!(
        "GET /v1/user/history?limit=100 HTTP/1.1\r\nhost: test\r\nauthorization: Bearer {}\r\n\r\n",
        client.token
    );
    // However much a socket's buffers take, a connection with this many requests ends up holding a page.
    let (pages, mut unread) = (page.repeat(64), Vec::new());
    loop {
        assert!(unread.len() < 64, "one account holds more pages than the memory allows");
        let mut stream = send(&fixture, &pages).await;
        match &status_of(&mut stream).await[..] {
            "200" => unread.push(stream),
            status => break assert_eq!(status, "429"),
        }
    }
    assert!(!unread.is_empty());
    other.get("/v1/user/history").await;
    assert_grew_less(&fixture, before, 64 + 150);
}

#[tokio::test]
async fn debates_streamed_a_token_at_a_time_take_memory_and_disk_in_step_with_their_text() {
    let fixture = DebateFixture::start().await;
    let (client, speech) = (fixture.dev_client(), "the ".repeat(1000));
    let debate = || client.call("GET /api/debate/stream?topic=Is+it+so", Value::Null).into_future();
    debate().await.events().last("done");
    let (memory, disk, said) = (fixture.dev.process().peak_memory(), disk_bytes(&fixture), speech.clone());
    fixture.provider.script(move |_| ModelReply::Text(said.clone()));
    // Four debates of 40 kB each are as many as a debug build streams in good time.
    let replies = join_all((0..4).map(|_| debate())).await;
    assert_grew_less(&fixture, memory, 20);
    let each = (disk_bytes(&fixture) - disk) / 4;
    println!("each debate took {each} bytes of disk");
    assert!(each < 200_000, "each debate took {each} bytes of disk");
    let events = replies[0].events();
    assert_eq!(events.all("agent-chunk").len(), 10_000);
    let stored =
        client.get(&format!("/v1/user/history/{}", events.last("done")["debateId"].as_str().unwrap())).await;
    let chunks = stored["events"].as_array().unwrap().iter().filter_map(|event| event["chunk"].as_str());
    assert_eq!(chunks.collect::<Vec<_>>(), [&speech; 10]);
}

#[tokio::test]
async fn one_account_cannot_take_every_place_for_a_debate() {
    let fixture = DebateFixture::with(|config, _| config.set("accounts.debates_at_once", 4)).await;
    let (greedy, other) = (fixture.dev_client(), fixture.account("free").await);
    fixture.provider.hold();
    let _running = join_all((0..3).map(async |_| greedy.debate("Q").open().await)).await;
    assert_eq!(greedy.debate("Q").await.assert_status(429).header("retry-after"), Some("1"));
    let served = other.debate("Q").open().await;
    fixture.provider.release();
    assert!(served.rest().await.0.contains(VERDICT));
}

#[tokio::test]
async fn one_anonymous_address_leaves_places_for_another_and_all_of_them_leave_some_for_accounts() {
    let fixture = DebateFixture::with(|config, _| config.set("accounts.debates_at_once", 4)).await;
    let debate_from = |host| fixture.server.at_address(host).get("/api/debate/stream?topic=Is+it+so");
    fixture.provider.hold();
    let _greedy = [debate_from(2).open().await, debate_from(2).open().await];
    debate_from(2).await.assert_status(429);
    let _other = debate_from(3).open().await;
    debate_from(4).await.assert_status(429);
    let served = fixture.dev_client().debate("Q").open().await;
    fixture.provider.release();
    assert!(served.rest().await.0.contains(VERDICT));
}

#[tokio::test]
async fn one_addresss_unfinished_uploads_give_way_to_anothers_request() {
    let server = Daemon::run(Program::Debate, Config::default().set("accounts.allow_anonymous", true)).await;
    let body = " ".repeat(2_000_000);
    let upload = format!("POST /debate HTTP/1.1\r\nhost: a\r\ncontent-length: 2000001\r\n\r\n{body}");
    let other = server.at_address(3).post("/debate", "[".repeat(100) + &body);
    let (mut answers, mut count) = (FuturesUnordered::new(), 12);
    eventually("an upload gives way", async || {
        for _ in 0..std::mem::replace(&mut count, 1) {
            let mut stream = server.port().send_from(2, upload.as_bytes()).await;
            answers.push(async move { status_of(&mut stream).await });
        }
        // The request is too deep, which only a server that has read all of it says.
        other.send().await.assert_status(400);
        std::iter::from_fn(|| answers.next().now_or_never().flatten()).any(|status| status == "503")
    })
    .await;
}
