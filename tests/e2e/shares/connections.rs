//! Connections, open files, and a clean stop.

use tokio::net::TcpStream;

use super::*;

const KEY: &str = "limits.connections";

async fn open_silently(world: &World, host: u8, count: usize, start: &str) -> Vec<TcpStream> {
    join_all((0..count).map(|_| world.gateway.port().send_from(host, start.as_bytes()))).await
}

fn count_open(connections: &[TcpStream]) -> usize {
    let is_open = |it: &&TcpStream| {
        it.try_read(&mut [0]).is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
    };
    connections.iter().filter(is_open).count()
}

#[tokio::test]
async fn one_address_gets_three_quarters_of_the_connections_and_the_limit_is_reported() {
    let world = World::with(|config| patient(config).set(KEY, 300)).await;
    assert_eq!(world.gateway.limit(KEY, "reached").await, 0);
    let silent = open_silently(&world, 2, 320, "").await;
    eventually("the rest are closed", async || count_open(&silent) == 225).await;
    world.fetch("/a").buy().await.assert_status(200);
    assert!(world.gateway.limit(KEY, "used").await > 225);
    assert_eq!([world.gateway.limit(KEY, "size").await, world.gateway.limit(KEY, "reached").await], [300, 1]);
    eventually("it is logged", async || world.gateway.log().contains(KEY)).await;
}

#[tokio::test]
async fn when_several_addresses_fill_the_limit_idle_connections_give_way_and_paid_work_does_not() {
    let world = World::with(|config| patient(config).set(KEY, 20)).await;
    let (greedy, bearer) = (world.gateway.at_address(2), world.gateway.at_address(9).bearer("1").await);
    world.upstream.hold();
    let fetch =
        |n| greedy.fetch(&world.upstream.url(&format!("/{n}"))).header("authorization", &bearer).spawn();
    let paid: Vec<_> = (0..10).map(fetch).collect();
    world.upstream.until_called(10).await;
    let _silent = open_silently(&world, 3, 20, "").await;
    let _uploading =
        open_silently(&world, 4, 20, "POST /proxy HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\n{").await;
    world.gateway.at_address(5).get("/config").await.assert_status(200);
    world.upstream.release();
    for call in paid {
        call.await.unwrap().unwrap().assert_status(200);
    }
}

#[tokio::test]
async fn callers_who_wait_unpaid_for_anothers_run_give_way() {
    let world = World::with(|config| patient(config).set(KEY, 8)).await;
    world.upstream.hold();
    let paid = world.fetch("/a").signed_by(&Payer::random()).await.spawn();
    world.upstream.until_called(1).await;
    let body = json!({"target_url": world.upstream.url("/a")}).to_string();
    let request = format!("POST /proxy HTTP/1.1\r\nhost: a\r\ncontent-length: {}\r\n\r\n{body}", body.len());
    let _waiting = [open_silently(&world, 2, 6, &request).await, open_silently(&world, 3, 6, &request).await];
    // By then they have been read, and are no longer merely silent.
    outlast(0).await;
    let other = world.gateway.at_address(4).get("/config");
    eventually("another address is served", async || other.try_send().await.is_ok()).await;
    world.upstream.release();
    paid.await.unwrap().unwrap().assert_status(200);
}

#[tokio::test]
async fn a_trusted_proxy_may_have_every_connection() {
    let world = World::with(|config| patient(config).set(KEY, 8).set("trusted_proxies", ["127.0.0.1"])).await;
    let silent = open_silently(&world, 1, 7, "").await;
    assert_eq!((world.gateway.limit(KEY, "used").await, count_open(&silent)), (8, 7));
}

#[tokio::test]
async fn too_few_open_files_are_a_warning_at_start_and_connections_leave_some_over() {
    let mut gateway = Daemon::new(Program::Node, Config::sandbox()).with_open_files(256);
    gateway.start().await;
    eventually("it warns", async || gateway.log().contains("only 256 open files")).await;
    assert_eq!(gateway.limit(KEY, "size").await, 192);
}

#[tokio::test]
async fn a_clean_stop_lets_a_paid_reply_be_read_to_its_end() {
    let mut world = World::with(patient).await;
    let download =
        world.fetch(&format!("/bytes/{}", 16 * MIB)).signed_by(&Payer::random()).await.open().await;
    let _unpaid =
        open_silently(&world, 2, 1, "POST /proxy HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\n{").await;
    let address = world.gateway.port().address();
    let reading = async {
        until_closed(address).await;
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        download.rest().await
    };
    let (body, is_whole) = tokio::join!(reading, world.gateway.stop()).0;
    assert!(is_whole && body.len() > 16 * MIB, "{} bytes came", body.len());
}

#[tokio::test]
async fn unfinished_uploads_to_an_unknown_target_or_to_a_join_give_way() {
    for path in ["/t/none/a", "/node/join"] {
        let gateway = Daemon::run(Program::Coordinator, patient(Config::sandbox()).set(KEY, 8)).await;
        let world = World { gateway, upstream: Upstream::closed(), facilitator: Facilitator::start().await };
        let request = format!("POST {path} HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\n{{");
        let _uploading =
            [open_silently(&world, 2, 6, &request).await, open_silently(&world, 3, 6, &request).await];
        // By then they have been read, and are no longer merely silent.
        outlast(0).await;
        let other = world.gateway.at_address(4).get("/config");
        eventually("another address is served", async || other.try_send().await.is_ok()).await;
    }
}
