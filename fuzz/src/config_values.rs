//! One value, which is read as each kind that a config or a caller can write.

use std::time::Duration;

use serde_json::{Value, json};
use tollmesh_core::hosts::Hosts;
use tollmesh_core::money::{Rate, Usd};
use tollmesh_core::ports::Ports;
use tollmesh_core::route_scope::RouteScope;
use tollmesh_core::setting;
use tollmesh_store::postgres::DatabaseUrl;

fn check_dollars(text: &str) {
    let Ok(usd) = text.parse::<Usd>() else { return };
    assert_eq!(usd.to_string().parse(), Ok(usd));
    assert!(usd <= Usd::dollars(1_000_000_000));
    let number = |text: &str| text.trim().trim_start_matches('$').parse::<f64>().unwrap();
    assert_eq!(
        number(&usd.to_string()).to_bits(),
        number(text).to_bits(),
        "it is the number that was written"
    );

    let usdc = Rate::new(6, Usd::dollars(1)).unwrap();
    let rounded = usdc.amount(usd).and_then(|amount| usdc.usd(amount)).expect("every price can be asked");
    assert!(
        rounded.minus(usd).is_some_and(|more| more < Usd::micros(1)),
        "it is rounded up, by under a unit"
    );
}

fn check_scope(text: &str) {
    let Ok(scope) = text.parse::<RouteScope>() else { return };
    let shown = scope.to_string();
    assert_eq!(shown.parse().as_ref(), Ok(&scope));
    assert!(scope.covers(&if shown.starts_with('/') { format!("GET {shown}") } else { shown.clone() }));
    assert_eq!(scope.covers("CONNECT"), shown == "CONNECT");
}

pub fn check(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    check_dollars(text);
    check_scope(text);
    if let Ok(span) = setting::duration(json!(text)) {
        assert!(!span.is_zero() && span <= Duration::from_secs(366 * 86_400));
    }
    drop(setting::size(json!(text)));
    if let Ok(hosts) = Hosts::parse(&[text])
        && let Ok(host) = url::Host::parse(text.trim())
        && !host.to_string().contains('*')
    {
        assert!(hosts.contains(&host), "a host that is denied is refused as it was written");
    }
    if let Ok(ports) = Ports::setting(serde_json::from_str::<Value>(text).unwrap_or_default()) {
        assert!(ports.is_within_limit() && (ports == Ports::Any || !ports.allows(0, true)));
    }

    let secret = "hunter2";
    if !text.contains("hunter") {
        let url = format!("postgres://user:{secret}@{text}").parse::<DatabaseUrl>();
        assert!(!url.map_or_else(|error| error, |url| url.to_string()).contains(secret));
    }
}
