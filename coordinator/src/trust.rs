//! What a node may be shown of a request.

use tollmesh_core::outbound::{Outbound, Steering, Trust};

/// How a node carries a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carriage {
    /// It is given the request, and sends that itself.
    Plain,
    /// It passes on ciphertext.
    Sealed,
}

/// What the rules need to know of a node.
#[derive(Clone, Copy)]
pub struct Standing {
    pub is_trusted: bool,
    pub seals: bool,
    /// It joined unpaid, as only the nodes of `tollmesh dev` do.
    pub is_own: bool,
}

#[derive(Clone, Copy)]
pub struct TrustRules {
    pub default_trust: Trust,
    pub is_dev: bool,
}

/// The rules, as they apply to one request.
#[derive(Clone, Copy)]
pub struct Clearance {
    trust: Trust,
    can_be_sealed: bool,
    admits_own_nodes: bool,
}

impl TrustRules {
    pub fn clearance(self, steering: &Steering, outbound: &Outbound) -> Clearance {
        let (trust, origin) = (steering.trust_for(outbound, self.default_trust), &outbound.target.origin);
        let is_loopback = origin.address().is_some_and(|address| address.is_loopback());
        Clearance {
            trust,
            can_be_sealed: origin.tls,
            admits_own_nodes: self.is_dev && steering.trust.is_none() && is_loopback,
        }
    }

    /// For a session whose requests are not known yet. It admits the nodes that may carry some of them.
    pub fn session_clearance(self, steering: &Steering) -> Clearance {
        let otherwise = if steering.is_bound() { Trust::Any } else { self.default_trust };
        Clearance { trust: steering.trust.unwrap_or(otherwise), can_be_sealed: true, admits_own_nodes: false }
    }
}

impl Clearance {
    /// `None` if the node may not have the request at all.
    pub fn carriage(self, node: Standing) -> Option<Carriage> {
        match self.trust {
            _ if node.is_trusted => Some(Carriage::Plain),
            Trust::Any => Some(Carriage::Plain),
            Trust::Sealed if self.can_be_sealed && node.seals => Some(Carriage::Sealed),
            Trust::Sealed if self.admits_own_nodes && node.is_own => Some(Carriage::Plain),
            Trust::Sealed | Trust::Trusted => None,
        }
    }

    pub fn needs_trusted_node(self) -> bool {
        self.carriage(Standing { is_trusted: false, seals: true, is_own: true }).is_none()
    }
}

#[cfg(test)]
mod tests {
    use http::Method;
    use tollmesh_core::guard::Guard;
    use tollmesh_core::outbound::{Schemes, UpstreamUrl};

    use super::Carriage::{Plain, Sealed};
    use super::*;

    /// For a stranger's node, one of release 1, one of `dev`'s and a trusted one.
    fn carriages(is_dev: bool, trust: Option<Trust>, url: &str) -> [Option<Carriage>; 4] {
        let (target, _) =
            UpstreamUrl::parse("url", url, Schemes::Http, Guard { allow_loopback: true }).unwrap();
        let outbound =
            Outbound { method: Method::GET, target, headers: Vec::new(), body: Default::default() };
        let rules = TrustRules { default_trust: Trust::Sealed, is_dev };
        let clearance = rules.clearance(&Steering { trust, ..Steering::default() }, &outbound);
        [(false, true, false), (false, false, false), (false, true, true), (true, true, false)]
            .map(|(is_trusted, seals, is_own)| clearance.carriage(Standing { is_trusted, seals, is_own }))
    }

    #[test]
    fn an_untrusted_node_reads_only_what_its_caller_allows() {
        let only_trusted = [None, None, None, Some(Plain)];
        assert_eq!(
            carriages(false, None, "https://example.com"),
            [Some(Sealed), None, Some(Sealed), Some(Plain)]
        );
        assert_eq!(carriages(false, None, "http://example.com"), only_trusted);
        assert_eq!(carriages(false, None, "https://example.com?token=1"), only_trusted);
        assert_eq!(carriages(false, Some(Trust::Any), "http://example.com"), [Some(Plain); 4]);
    }

    #[test]
    fn devs_own_nodes_read_only_harmless_requests_to_a_loopback_address() {
        let only_trusted = [None, None, None, Some(Plain)];
        assert_eq!(carriages(true, None, "http://127.0.0.1"), [None, None, Some(Plain), Some(Plain)]);
        assert_eq!(carriages(false, None, "http://127.0.0.1"), only_trusted);
        assert_eq!(carriages(true, None, "http://localhost"), only_trusted);
        assert_eq!(carriages(true, None, "http://127.0.0.1?key=1"), only_trusted);
        assert_eq!(carriages(true, Some(Trust::Sealed), "http://127.0.0.1"), only_trusted);
    }
}
