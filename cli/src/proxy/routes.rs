//! Where a call to the proxy goes: to a target of the gateway, to another seller, or through the gateway's forward proxy.

use std::env;
use std::net::SocketAddr;
use std::str::FromStr;

use anyhow::ensure;
use http::header::{LINK, LOCATION};
use http::{HeaderMap, HeaderValue, Method, Uri};
use tollmesh_payments::client::{Request, gateway_url};
use tollmesh_program::http_client::is_loopback;
use url::Url;

#[derive(Clone)]
pub struct Seller {
    name: String,
    url: Url,
}

impl FromStr for Seller {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, url) = text.split_once('=').ok_or("expected NAME=URL")?;
        let name = name.trim();
        if name.is_empty()
            || !name.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_".contains(letter))
        {
            return Err("a seller's name is letters, digits, - and _");
        }
        let url = gateway_url(url).filter(|url| url.query().is_none());
        Ok(Self { name: name.to_owned(), url: url.ok_or("expected an http or https URL, with no query")? })
    }
}

pub struct Routes {
    pub address: SocketAddr,
    pub gateway: Url,
    sellers: Vec<Seller>,
}

/// A base URL elsewhere, and the one at which the proxy serves it. Neither ends in a slash.
pub struct Mount {
    remote: String,
    local: String,
    called: Url,
}

impl Routes {
    pub fn new(address: SocketAddr, gateway: Url, sellers: Vec<Seller>) -> anyhow::Result<Self> {
        let routes = Self { address, gateway, sellers };
        for (at, Seller { name, .. }) in routes.sellers.iter().enumerate() {
            ensure!(
                routes.sellers[..at].iter().all(|other| other.name != *name),
                "two sellers are named {name}"
            );
        }
        let remotes = || routes.sellers.iter().map(|seller| &seller.url).chain([&routes.gateway]);
        ensure!(!remotes().any(|url| routes.is_own(url)), "the proxy cannot pay itself, at {address}");
        // Calls to loopback heed no proxy.
        if remotes().any(|url| !is_loopback(url)) {
            for name in ["http_proxy", "HTTP_PROXY", "https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"] {
                let url = env::var(name).ok().and_then(|url| gateway_url(&url));
                ensure!(
                    !url.is_some_and(|url| routes.is_own(&url)),
                    "{name} names this proxy itself; unset it for this command"
                );
            }
        }
        Ok(routes)
    }

    pub fn is_own(&self, url: &Url) -> bool {
        is_loopback(url) && url.port_or_known_default() == Some(self.address.port())
    }

    /// The request for a path of the proxy's own. The gateway's other routes sell secrets or change the balance, so a
    /// program could leave its budget by them.
    pub fn resolve(&self, method: &Method, uri: &Uri) -> Option<(Request, Mount)> {
        // Parsing resolves `..` in every spelling, before the path is judged.
        let origin = format!("http://{}", self.address);
        let asked = Url::parse(&format!("{origin}{}", uri.path_and_query()?)).ok()?;
        let path = asked.path();
        let name = path.strip_prefix("/t/").and_then(|rest| rest.split('/').next());
        let (base, prefix) = match self.sellers.iter().find(|seller| Some(&*seller.name) == name) {
            Some(seller) => (&seller.url, format!("/t/{}", seller.name)),
            None if name.is_some() || ["/proxy", "/openapi.json"].contains(&path) => {
                (&self.gateway, String::new())
            }
            None => return None,
        };
        let mut called = base.clone();
        if path != prefix {
            called.set_path(&format!("{}{}", base.path().trim_end_matches('/'), &path[prefix.len()..]));
        }
        called.set_query(asked.query());
        let remote = format!("{}{}", base.origin().ascii_serialization(), base.path().trim_end_matches('/'));
        Some((
            Request::new(method.clone(), called.clone()),
            Mount { remote, local: origin + &prefix, called },
        ))
    }
}

impl Mount {
    /// Makes redirects and links within the seller lead back through the proxy, and others lead where they did.
    pub fn rewrite(&self, headers: &mut HeaderMap) {
        for (name, value) in headers.iter_mut() {
            let Ok(text) = value.to_str() else { continue };
            let rewritten = if name == LOCATION {
                self.local_url(text)
            } else if name == LINK {
                let link = |part: &str| match part.split_once('>') {
                    Some((url, rest)) => format!("{}>{rest}", self.local_url(url)),
                    None => part.to_owned(),
                };
                text.split('<').map(link).collect::<Vec<_>>().join("<")
            } else {
                continue;
            };
            if let Ok(rewritten) = HeaderValue::try_from(rewritten) {
                *value = rewritten;
            }
        }
    }

    fn local_url(&self, reference: &str) -> String {
        let Ok(url) = self.called.join(reference) else { return reference.to_owned() };
        match url.as_str().strip_prefix(&self.remote) {
            Some(rest) if rest.is_empty() || rest.starts_with(['/', '?', '#']) => {
                format!("{}{rest}", self.local)
            }
            _ => url.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolve(path: &str) -> Option<(Request, Mount)> {
        let (gateway, seller) =
            ("http://127.0.0.1:1/mesh/".parse().unwrap(), " shop = 127.0.0.1:2/v1/".parse().unwrap());
        let routes = Routes::new("127.0.0.1:3".parse().unwrap(), gateway, vec![seller]).unwrap();
        routes.resolve(&Method::GET, &path.parse().unwrap())
    }

    #[test]
    fn no_path_leaves_the_routes_that_are_served() {
        for (path, expected) in [
            ("/t/api/a%2Fb?q=1", Some("http://127.0.0.1:1/mesh/t/api/a%2Fb?q=1")),
            ("/t/shop/items", Some("http://127.0.0.1:2/v1/items")),
            ("/t/shop?q", Some("http://127.0.0.1:2/v1/?q")),
            ("/t/shop//127.0.0.1:4/", Some("http://127.0.0.1:2/v1//127.0.0.1:4/")),
            ("/t/shopping/a", Some("http://127.0.0.1:1/mesh/t/shopping/a")),
            ("/proxy", Some("http://127.0.0.1:1/mesh/proxy")),
            ("/balance", None),
            ("/t/../balance", None),
            ("/t/shop/%2E%2e/.%2e/balance/keys", None),
            ("/t/api\\..\\..\\ws", None),
        ] {
            assert_eq!(resolve(path).as_ref().map(|(request, _)| request.url().as_str()), expected, "{path}");
        }
    }

    #[test]
    fn only_links_within_the_seller_lead_through_the_proxy() {
        let (_, mount) = resolve("/t/shop/items/1").unwrap();
        let link = "</v1/items?page=2>; rel=next, </v10>; rel=other".parse().unwrap();
        let mut headers = HeaderMap::from_iter([(LOCATION, "2".parse().unwrap()), (LINK, link)]);
        mount.rewrite(&mut headers);
        assert_eq!(headers[LOCATION], "http://127.0.0.1:3/t/shop/items/2");
        let links = "<http://127.0.0.1:3/t/shop/items?page=2>; rel=next, <http://127.0.0.1:2/v10>; rel=other";
        assert_eq!(headers[LINK], links);
    }
}
