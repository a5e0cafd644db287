//! An operator's list of the hosts that its daemon may call, or may not.

use std::net::IpAddr;

use serde::{Deserialize, Deserializer, Serialize, de};
use url::Host;

use crate::bad_request::quoted;

const PATTERNS_MAX: usize = 256;

/// Names, addresses, and `.suffix`es, in their one spelling. The default allows every host.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hosts(Vec<String>);

impl Hosts {
    /// Each pattern is a host, or `*.` and a name for all that is under that name.
    pub fn parse(patterns: &[impl AsRef<str>]) -> Result<Self, String> {
        if !(1..=PATTERNS_MAX).contains(&patterns.len()) {
            return Err(format!("expected 1 to {PATTERNS_MAX} hosts; leave the key out to allow all"));
        }
        let one = |written: &str| {
            let text = written.trim();
            let text = text.strip_suffix('.').unwrap_or(text);
            let (prefix, name) = text.strip_prefix("*.").map_or(("", text), |name| (".", name));
            match Host::parse(name).or_else(|_| Host::parse(&format!("[{name}]"))) {
                Ok(host) if !name.contains('*') && !name.split('.').any(str::is_empty) => {
                    Ok(format!("{prefix}{host}"))
                }
                _ => Err(format!(
                    "found {}; expected a host such as \"example.com\" or \"*.example.com\"",
                    quoted(written)
                )),
            }
        };
        patterns.iter().map(|pattern| one(pattern.as_ref())).collect::<Result<_, _>>().map(Self)
    }

    /// For `#[serde(deserialize_with)]`.
    pub fn setting<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&Vec::<String>::deserialize(deserializer)?).map_err(de::Error::custom)
    }

    /// The same for a list of denied hosts, which may be empty.
    pub fn denied_setting<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Vec::<String>::deserialize(deserializer)? {
            patterns if patterns.is_empty() => Ok(Self::default()),
            patterns if patterns.len() > PATTERNS_MAX => {
                Err(de::Error::custom(format!("expected at most {PATTERNS_MAX} hosts")))
            }
            patterns => Self::parse(&patterns).map_err(de::Error::custom),
        }
    }

    pub fn is_within_limit(&self) -> bool {
        self.0.len() <= PATTERNS_MAX
    }

    pub fn allows(&self, host: &Host) -> bool {
        self.0.is_empty() || self.contains(host)
    }

    /// Whether the list has this address, however that is spelled.
    pub fn contains_address(&self, address: IpAddr) -> bool {
        self.contains(&match address.to_canonical() {
            IpAddr::V4(address) => Host::Ipv4(address),
            IpAddr::V6(address) => Host::Ipv6(address),
        })
    }

    pub fn contains(&self, host: &Host) -> bool {
        if self.0.is_empty() {
            return false;
        }
        let text = host.to_string();
        let name = text.trim_end_matches('.');
        self.0.iter().any(|pattern| name == pattern || (pattern.starts_with('.') && name.ends_with(pattern)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_allows_its_hosts_and_nothing_that_only_looks_like_them() {
        let hosts = Hosts::parse(&[" Example.COM. ", "*.bücher.example", "2606:4700::1", "1.1.1.1"]).unwrap();
        let allows = |host| hosts.allows(&Host::parse(host).unwrap());
        for host in
            ["example.com", "example.com.", "a.b.xn--bcher-kva.example", "[2606:4700:0::1]", "1.1.1.1"]
        {
            assert!(allows(host), "{host}");
        }
        for host in ["www.example.com", "badexample.com", "bücher.example", "abücher.example", "11.1.1.1"] {
            assert!(!allows(host), "{host}");
        }
    }

    #[test]
    fn what_is_no_host_is_refused() {
        for pattern in
            ["", "*", "a.*.com", ".example.com", "a..com", "0x2..", "https://example.com", "example.com:443"]
        {
            assert!(Hosts::parse(&[pattern]).is_err(), "{pattern}");
        }
        assert!(Hosts::parse(&[] as &[&str]).is_err());
    }
}
