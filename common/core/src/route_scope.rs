//! The routes that a key may pay for.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::bad_request::quoted;

/// The ledger's names for what the forward proxy sells, which has no path.
pub const TUNNEL_ROUTE: &str = "CONNECT";
pub const FORWARD_ROUTE: &str = "FORWARD";

const BYTES_MAX: usize = 200;
const METHODS: [&str; 9] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "QUERY"];

/// A path with an optional method, such as `POST /proxy` or `/t/weather`. It covers that route and all below it.
///
/// It is compared with the name that a route has in the ledger, and never with a caller's own path. So no spelling
/// of a path can lead a key to a route outside its scope.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouteScope(String);

/// `:city` and `{town}` are the same segment.
fn segments(path: &str) -> impl Iterator<Item = &str> {
    let named = path.split('/').filter(|segment| !segment.is_empty());
    named.map(|segment| if segment.starts_with([':', '{']) { ":" } else { segment })
}

impl RouteScope {
    /// `route` is a name such as `GET /t/weather/forecast/:city`.
    pub fn covers(&self, route: &str) -> bool {
        let (method, path) =
            self.0.split_once(' ').map_or((None, &*self.0), |(method, path)| (Some(method), path));
        match route.split_once(' ').filter(|_| path.starts_with('/')) {
            Some((its_method, its_path)) => {
                let mut its_segments = segments(its_path);
                method.is_none_or(|method| method == its_method)
                    && segments(path).all(|segment| its_segments.next() == Some(segment))
            }
            None => self.0 == route,
        }
    }
}

impl FromStr for RouteScope {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let path_of = |path: &str| {
            let is_plain =
                path.len() <= BYTES_MAX && !path.contains(|it: char| it.is_control() || "?#,".contains(it));
            let path = path.strip_suffix('*').filter(|start| start.ends_with('/')).unwrap_or(path);
            let is_path = is_plain && path.starts_with('/') && !path.contains('*');
            is_path.then(|| format!("/{}", path.trim_matches('/')))
        };
        let scope = match text.split_whitespace().collect::<Vec<_>>()[..] {
            [word] if !word.starts_with('/') => Some(word.to_ascii_uppercase())
                .filter(|word| [TUNNEL_ROUTE, FORWARD_ROUTE].contains(&&**word)),
            [path] | ["*", path] => path_of(path),
            [method, path] => {
                let method = METHODS.iter().find(|known| known.eq_ignore_ascii_case(method));
                method.zip(path_of(path)).map(|(method, path)| format!("{method} {path}"))
            }
            _ => None,
        };
        scope.map(Self).ok_or_else(|| {
            format!(
                "{} is not a route such as \"POST /proxy\", \"/t/weather\", \"{TUNNEL_ROUTE}\" or \"{FORWARD_ROUTE}\"",
                quoted(text)
            )
        })
    }
}

impl fmt::Display for RouteScope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn a_scope_covers_its_route_and_those_below_it_and_no_other() {
        let routes =
            ["POST /proxy", "GET /t/sky/forecast/:city", "POST /t/sky/alerts", "* /t/skyline/*", "CONNECT"];
        for (scope, covered) in [
            (" post  /proxy\r\n", &[0][..]),
            ("GET /proxy", &[]),
            ("/t/sky", &[1, 2]),
            ("/t/sky/*", &[1, 2]),
            ("GET /t/sky/", &[1]),
            ("/t/sky/forecast/{town}", &[1]),
            ("/t/sky/forecast/paris", &[]),
            ("* /t/skyline/*", &[3]),
            ("GET /t/skyline", &[]),
            ("/", &[0, 1, 2, 3]),
            ("connect", &[4]),
        ] {
            let parsed: RouteScope = scope.parse().unwrap();
            let found: Vec<_> = (0..routes.len()).filter(|place| parsed.covers(routes[*place])).collect();
            assert_eq!(found, covered, "{scope}");
        }
        for text in
            ["", "proxy", "GET", "FETCH /proxy", "/t/sk*", "/proxy?a=1", "/a,/b", "https://a.example/"]
        {
            assert!(text.parse::<RouteScope>().unwrap_err().contains("is not a route"), "{text}");
        }
    }

    #[test]
    fn what_is_shown_reads_back_the_same() {
        let (pieces, mut random) =
            (["/", "*", " ", "t", "get", ":a", "connect", "é"], StdRng::seed_from_u64(1));
        let mut read = 0;
        for _ in 0..5000 {
            let length = random.random_range(0..7);
            let text: String = (0..length).map(|_| pieces[random.random_range(0..pieces.len())]).collect();
            if let Ok(scope) = text.parse::<RouteScope>() {
                assert_eq!(scope.to_string().parse(), Ok(scope), "{text:?}");
                read += 1;
            }
        }
        assert!(read > 100);
    }
}
