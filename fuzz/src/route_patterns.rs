//! A cheap route's pattern, a dear one's, and a caller's path, apart by NULs.

use http::Method;
use percent_encoding::percent_decode_str;
use tollmesh_core::money::Usd;
use tollmesh_core::targets::{MethodOverrideScanner, Pattern, Pricing, Reuse, Route};

use crate::fixtures::{parts, route, shop};

fn pattern(text: &[u8]) -> Option<Pattern> {
    let pattern = Pattern::parse(str::from_utf8(text).ok()?).ok()?;
    assert!(Pattern::parse(&pattern.template()).is_ok(), "OpenAPI's form is a pattern too");
    Some(pattern)
}

pub fn check(input: &[u8]) {
    let finds_method = |piece_size| {
        let mut scanner = MethodOverrideScanner::default();
        input.chunks(piece_size).any(|piece| scanner.finds_in(piece))
    };
    assert!(finds_method(7) || !finds_method(usize::MAX), "no cut hides a _method");

    let [cheap, dear, path] = parts(input);
    let (Some(cheap), Some(dear), Ok(path)) = (pattern(cheap), pattern(dear), str::from_utf8(path)) else {
        return;
    };
    for reuse in [None, Some(Reuse::None)] {
        let listed = |pattern: &Pattern, usd| Route {
            reuse,
            ..route(Some(Method::GET), pattern.clone(), Pricing::Fixed(Usd::dollars(usd)))
        };
        let catalog = shop(vec![listed(&cheap, 1), listed(&dear, 2)]);
        let Ok(found) = catalog.by_name("shop", &Method::GET, path) else { continue };
        assert!(catalog.by_name("shop", &Method::POST, path).is_err());

        let decoded = percent_decode_str(&found.path).decode_utf8_lossy();
        assert!(!decoded.split(['/', '\\']).any(|segment| segment == ".."), "it stays under the base URL");
        let again = catalog.by_name("shop", &Method::GET, &found.path).expect("what is sent is listed");
        assert_eq!(
            (again.label(), &again.path),
            (found.label(), &found.path),
            "and is the route that was paid"
        );
    }
}
