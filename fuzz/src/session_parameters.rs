//! A session's `model`, `minutes`, `megabytes` and lines of `header`, apart by NULs. An empty one is left out.

use std::time::Duration;

use http::HeaderMap;
use tollmesh_core::money::Usd;
use tollmesh_core::session::{
    MEGABYTE, MEGABYTES_MAX, MINUTES_MAX, Model, Rates, Tariff, Terms, is_handshake_header, upstream_headers,
};

use crate::fixtures::parts;

fn check_terms(terms: Terms) {
    assert_eq!(Terms::decode(&terms.to_string()), Some(terms), "a token has the terms that were bought");
    assert!(!terms.duration().is_zero() && terms.duration() <= Duration::from_secs(60 * MINUTES_MAX));
    assert!(terms.bytes() > 0 && (terms.model == Model::Time || terms.bytes() <= MEGABYTES_MAX * MEGABYTE));

    let rates = Rates { minute: Usd::micros(500), megabyte: Usd::micros(100) };
    let (tariff, price) = (Tariff { model: terms.model, rates, base: Usd::ZERO }, terms.price(rates));
    assert!(price > Usd::ZERO);
    let elapsed = tariff.time_within(price, 0) / 2;
    assert!(tariff.cost(elapsed, tariff.bytes_within(price, elapsed)) <= price, "no use passes its budget");
}

pub fn check(input: &[u8]) {
    let [model, minutes, megabytes, headers] =
        parts(input).map(|part| str::from_utf8(part).ok().filter(|text| !text.is_empty()));
    if let Ok(terms) = Terms::parse(model, minutes, megabytes) {
        check_terms(terms);
    }
    let Ok(headers) = upstream_headers(&HeaderMap::new(), headers.unwrap_or_default().split('\n')) else {
        return;
    };
    assert!(headers.len() <= 32);
    for (name, value) in &headers {
        assert!(!is_handshake_header(name.as_str()) && value.is_sensitive());
        assert!(!value.as_bytes().iter().any(|byte| b"\r\n\0".contains(byte)));
    }
}
