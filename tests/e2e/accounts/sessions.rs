//! Session tokens: our own, and another issuer's.

use super::*;

const SECRET: &str = PROVIDER_KEY;

/// Has Node.js sign a token for each set of `claims` with every algorithm. Returns the tokens and the public
/// keys.
async fn issued(claims: Value) -> Value {
    run(node_script("tests/clients/debates/issuer.js").args([SECRET, &claims.to_string()])).await.json()
}

#[tokio::test]
async fn an_issuers_token_opens_one_account_by_secret_or_by_jwks() {
    let fixture = DebateFixture::with(|config, provider| {
        let issuer = json!({"iss": "idp", "aud": "app", "plan": "pro", "secret_file": "provider.key", "jwks_url": provider.url("/jwks")});
        config.set_tables("accounts.issuer", issuer)
    })
    .await;
    let good = json!({"iss": "idp", "aud": ["app"], "sub": "u1", "email": "u@example.com", "exp": unix_time() + 600});
    let changed = |name: &str, value: Value| {
        let mut claims = good.clone();
        claims[name] = value;
        claims
    };
    let claims = json!([
        good,
        changed("exp", json!(1)),
        changed("aud", json!("x")),
        changed("iss", json!("x")),
        changed("exp", Value::Null)
    ]);
    let (set, strangers) = (issued(claims.clone()).await, issued(claims).await);
    fixture.provider.answer("/jwks", 200, &[], json!({"keys": set["keys"]}).to_string());
    let profile =
        async |token: &Value| fixture.client(text(token)).call("GET /v1/user/profile", NO_BODY).await;

    let first = profile(&set["HS256"][0]).await.assert_status(200).json();
    assert_eq!(json!([first["email"], first["tier"]]), json!(["u@example.com", "pro"]));
    for algorithm in ["HS256", "RS256", "ES256", "EdDSA"] {
        assert_eq!(profile(&set[algorithm][0]).await.json(), first, "{algorithm}");
        for token in &set[algorithm].as_array().unwrap()[1..] {
            profile(token).await.assert_status(401);
        }
    }
    for token in [&strangers["RS256"][0], &strangers["ES256"][0], &strangers["EdDSA"][0], &set["none"][0]] {
        profile(token).await.assert_status(401);
    }
}

#[tokio::test]
async fn the_operator_changes_plans_signs_out_and_disables() {
    let mut fixture = DebateFixture::start().await;
    let created = fixture.admin(&["create", "Ada@example.com"]).await;
    fixture.admin(&["set", " ada@EXAMPLE.com", "--plan", "Enterprise"]).await;
    fixture.crash_and_restart().await;
    let profile = async |account: &Value| {
        fixture.client(text(&account["token"])).call("GET /v1/user/profile", NO_BODY).await
    };
    assert_eq!(profile(&created).await.json()["tier"], "enterprise");

    fixture.admin(&["set", text(&created["id"]), "--sign-out"]).await;
    profile(&created).await.assert_status(401);
    let renewed = fixture.admin(&["token", "ada@example.com"]).await;
    profile(&renewed).await.assert_status(200);
    fixture.admin(&["set", "ada@example.com", "--disable"]).await;
    profile(&renewed).await.assert_status(403);
    assert_eq!(fixture.admin(&["list"]).await[1]["status"], "disabled");
    for (arguments, words) in [
        (&["create", "ada@example.com"][..], "already has"),
        (&["create", "bob@example.com", "--plan", "gold"], "expected one of"),
        (&["credit", "ada@example.com", "-1"], "only $0"),
    ] {
        run(&mut fixture.account_command(arguments)).await.assert_failed_with(&[words]);
    }
}
