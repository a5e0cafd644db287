//! The secrets that sign session tokens and webhooks are sealed, with a key that is in no store.

use std::process::Command;

use super::*;

#[tokio::test]
async fn a_store_without_its_sealing_key_is_refused_until_its_secrets_are_given_up() {
    let (mut fixture, receiver) = (DebateFixture::start().await, Upstream::start().await);
    let (client, folder) = (fixture.account("pro").await, fixture.dev.data_dir().join("debate"));
    let (key, webhook) =
        (new_key(&client, "/api/keys").await, new_webhook(&client, &receiver.url("/hook")).await);
    fixture.dev.stop().await;
    let store = String::from_utf8_lossy(&std::fs::read(folder.join("debate.redb")).unwrap()).into_owned();
    assert!(store.contains(text(&webhook["url"])) && !store.contains(text(&webhook["secret"])));

    let (config, mut reset) =
        (fixture.dev.folder().join("empty.toml"), Command::new(binary("tollmesh-debate")));
    std::fs::write(&config, "").unwrap();
    reset.arg("reset-secrets").arg("--config").arg(config).arg("--data-dir").arg(&folder);
    run(&mut reset).await.assert_failed_with(&["nothing was reset"]);
    std::fs::remove_file(folder.join("sealing.key")).unwrap();
    fixture.dev.refusal().await.assert_failed_with(&["sealing.key", "reset-secrets"]);
    assert!(run(&mut reset).await.status.success());

    fixture.dev.start().await;
    fixture.client(&client.token).call("GET /api/webhooks", NO_BODY).await.assert_status(401);
    let (client, route) =
        (fixture.client(text(&key["key"])), format!("/api/webhooks/{}", text(&webhook["id"])));
    client.synthesise(json!({})).await.events().last("result_saved");
    let log = async || client.get(&format!("{route}/deliveries")).await.to_string();
    eventually("the delivery says why it failed", async || log().await.contains("rotate it")).await;
    assert_eq!(receiver.calls(), 0);
    client.call(&format!("POST {route}/rotate-secret"), NO_BODY).await.assert_status(200);
    client.synthesise(json!({})).await.events().last("result_saved");
    receiver.until_called(1).await;
}
