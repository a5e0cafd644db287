//! What a coordinator had begun when it was killed is finished, once, and with the money that it had taken.

use futures_util::StreamExt;
use serde::Deserialize;
use serde_json::Value;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_tungstenite::client_async;
use tollmesh_tests::{PRICE, Settle, TIMEOUT, eventually};

use super::coordinator::Upgraded;
use super::store::{Request, read_manifest};

on_each_store!(
    {
        data_folder: "format-1/facilitator/data-folder",
        backup: "format-1/facilitator/backup",
        postgres: "format-1/facilitator/postgres",
        format_2_data_folder: "format-2/facilitator/data-folder",
        format_2_postgres: "format-2/facilitator/postgres",
    },
    [work_that_was_paid_for_is_done_with_no_new_charge, pending_payments_are_served_or_credited_when_they_land]
);

/// Each of these requests carries the payment with which it first came.
#[derive(Deserialize)]
struct Manifest {
    /// Its target refused the connection.
    unsent_write: Request,
    /// To an idempotent route.
    unanswered_write: Request,
    settling_write: Request,
    /// Its payment was still pending when its window ended.
    overdue_payer: String,
    /// With a session's token that was bought and not used.
    session_path: String,
}

async fn work_that_was_paid_for_is_done_with_no_new_charge(store: &str) {
    let (manifest, mut upgraded): (Manifest, _) = (read_manifest(store), Upgraded::start(store).await);
    let payments = upgraded.payments().await.len();
    upgraded.store.offline.open().await;
    let target = &upgraded.store.offline;

    eventually("the unanswered write is sent with no caller", async || target.calls() > 0).await;
    upgraded.call(&manifest.unanswered_write).persist().await.assert_status(200);
    let resent = target.last();
    assert_eq!(
        (&resent.target[..], &resent.body[..]),
        ("/bank/transfers", manifest.unanswered_write.body.as_bytes())
    );
    // By this header the target knows whether it has had the request before.
    assert_eq!(resent.header("x-tollmesh-run").unwrap(), upgraded.books.unanswered[0]["x-tollmesh-run"]);

    let unsent = upgraded.call(&manifest.unsent_write);
    assert_eq!(unsent.send().await.assert_status(200).body, unsent.send().await.body);
    assert_eq!(target.calls_to("/depot/orders"), 1);

    let address = upgraded.daemon().port().address();
    let url = format!("ws://{address}{}", manifest.session_path);
    let (mut session, _) = client_async(url, TcpStream::connect(address).await.unwrap()).await.unwrap();
    let greeting = timeout(TIMEOUT, session.next()).await.unwrap().unwrap().unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&greeting.into_data()).unwrap()["type"], "session_start");

    assert_eq!(upgraded.payments().await.len(), payments);
    upgraded.command(&["audit"]).await;
}

async fn pending_payments_are_served_or_credited_when_they_land(store: &str) {
    let (manifest, upgraded): (Manifest, _) = (read_manifest(store), Upgraded::start(store).await);
    let settling = upgraded.call(&manifest.settling_write);
    settling.send().await.assert_error(503, "settlement_pending");

    upgraded.facilitator.on_settle(Settle::Land);
    assert_eq!(settling.persist().await.assert_status(200).body, settling.send().await.body);
    let is_credited = async || upgraded.daemon().credit(&manifest.overdue_payer).await == PRICE;
    eventually("the overdue payment is credited", is_credited).await;
    assert_eq!(upgraded.facilitator.paid_by(&manifest.overdue_payer), PRICE);
    assert_eq!(
        Vec::from_iter(upgraded.store.upstream.log().into_iter().map(|seen| seen.target)),
        ["/settling"]
    );
    upgraded.command(&["audit"]).await;
}
