//! Rewriting the URLs in a reply's headers, so that they lead back through the gateway.

use crate::outbound::Origin;

pub struct LinkRewriter<'a> {
    pub upstream: &'a Origin,
    /// The path of the target's base URL, without a final slash.
    pub base: &'a str,
    /// Where the caller reached the gateway, such as `https://example.com`.
    pub public_origin: &'a str,
    /// What stands for `base` there, such as `/t/api`.
    pub prefix: &'a str,
}

/// What follows `start` in `url`, if `start` ends where a host or a segment does.
fn after<'a>(url: &'a str, start: &str) -> Option<&'a str> {
    let (head, rest) = url.split_at_checked(start.len())?;
    (head.eq_ignore_ascii_case(start) && (rest.is_empty() || rest.starts_with(['/', '?', '#'])))
        .then_some(rest)
}

/// What follows the scheme, in any letter case, and its two slashes.
fn after_scheme(url: &str) -> Option<&str> {
    let (scheme, rest) = url.split_once("//")?;
    ["https:", "http:", ""].iter().any(|known| scheme.eq_ignore_ascii_case(known)).then_some(rest)
}

fn begins_with_http(value: &[u8]) -> bool {
    value.first_chunk::<4>().is_some_and(|start| start.eq_ignore_ascii_case(b"http"))
}

impl LinkRewriter<'_> {
    /// A quick test, which most headers fail.
    pub fn may_change(name: &str, value: &[u8]) -> bool {
        matches!(name, "location" | "content-location" | "link" | "set-cookie" | "refresh")
            || begins_with_http(value)
    }

    /// `None` if the header stays as it is.
    pub fn header(&self, name: &str, value: &[u8]) -> Option<String> {
        let value = str::from_utf8(value).ok()?;
        match name {
            "location" | "content-location" => self.url(value),
            "link" => Some(value.split_inclusive('>').map(|link| self.link(link)).collect()),
            "set-cookie" => Some(self.cookie(value)),
            "refresh" => {
                let (delay, url) = value.split_once('=')?;
                Some(format!("{delay}={}", self.url(url)?))
            }
            // Such as `Operation-Location`. A bare path in an unknown header may mean anything.
            _ => self.url(Some(value).filter(|value| begins_with_http(value.as_bytes()))?),
        }
    }

    fn link(&self, link: &str) -> String {
        let rewritten = link.strip_suffix('>').and_then(|link| link.rsplit_once('<'));
        let rewritten = rewritten.and_then(|(before, url)| Some(format!("{before}<{}>", self.url(url)?)));
        rewritten.unwrap_or_else(|| link.to_owned())
    }

    /// A cookie belongs to the host that the caller called, and to this target's part of it.
    fn cookie(&self, cookie: &str) -> String {
        let attribute = |(index, part): (usize, &str)| match part.split_once('=').filter(|_| index > 0) {
            Some((name, _)) if name.trim().eq_ignore_ascii_case("domain") => None,
            Some((name, path)) if name.trim().eq_ignore_ascii_case("path") => {
                let below = after(path.trim(), self.base).filter(|below| *below != "/").unwrap_or_default();
                let path = format!("{}{below}", self.prefix);
                Some(format!("{name}={}", if path.is_empty() { "/" } else { &path }))
            }
            _ => Some(part.to_owned()),
        };
        cookie.split(';').enumerate().filter_map(attribute).collect::<Vec<_>>().join(";")
    }

    fn url(&self, url: &str) -> Option<String> {
        let Some(rest) = after_scheme(url) else {
            return self.path(Some(url).filter(|url| url.starts_with('/'))?);
        };
        // An upstream that heeds `X-Forwarded-Host` or `-Proto` mixes them with its own port and path.
        let own = [self.upstream.authority(), format!("{}:{}", self.upstream.host, self.upstream.port)];
        let public = self.public_origin.split_once("://").map(|(_, authority)| authority);
        let path =
            own.iter().map(String::as_str).chain(public).find_map(|authority| after(rest, authority))?;
        // What lies outside the base URL is not sold, but must not show the upstream's address either.
        Some(format!("{}{}", self.public_origin, self.path(path).as_deref().unwrap_or(path)))
    }

    fn path(&self, path: &str) -> Option<String> {
        // An upstream that heeds `X-Forwarded-Prefix` has put it in already.
        let prefixed = after(path, self.prefix).filter(|_| !self.prefix.is_empty());
        let below = after(prefixed.unwrap_or(path), self.base)?;
        let path = format!("{}{below}", self.prefix);
        // Two slashes would begin the name of a host, and a browser skips tabs.
        Some(format!("/{}", path.trim_start_matches(['/', '\\', '\t'])))
    }
}

#[cfg(test)]
mod tests {
    use url::Host;

    use super::*;

    #[test]
    fn only_urls_of_the_upstream_are_rewritten() {
        let upstream = &Origin { tls: false, host: Host::Domain("inside".into()), port: 80 };
        let links =
            LinkRewriter { upstream, base: "/v1", public_origin: "https://shop.example", prefix: "/t/api" };
        for (name, given, expected) in [
            ("location", "/v1/jobs/7?a=/v1", "/t/api/jobs/7?a=/v1"),
            ("location", "http://inside:80/v1", "https://shop.example/t/api"),
            ("location", "//INSIDE/v1/a", "https://shop.example/t/api/a"),
            ("location", "https://shop.example/v1/a", "https://shop.example/t/api/a"),
            ("location", "HTTP://inside/v1/a", "https://shop.example/t/api/a"),
            ("location", "/t/api/v1/a", "/t/api/a"),
            ("location", "/t/api/a", "/t/api/a"),
            ("location", "http://inside/login", "https://shop.example/login"),
            ("location", "http://inside.example/v1/a", "http://inside.example/v1/a"),
            ("location", "/v10/a", "/v10/a"),
            ("location", "next", "next"),
            (
                "link",
                "</v1/a,b>; rel=next, <https://b.example/>",
                "</t/api/a,b>; rel=next, <https://b.example/>",
            ),
            ("refresh", "5; url=/v1/a", "5; url=/t/api/a"),
            ("operation-location", "http://inside/v1/a", "https://shop.example/t/api/a"),
            ("set-cookie", "path=/v1; Domain=inside; Path=/; Secure", "path=/v1; Path=/t/api; Secure"),
        ] {
            assert_eq!(links.header(name, given.as_bytes()).as_deref().unwrap_or(given), expected);
        }
    }
}
