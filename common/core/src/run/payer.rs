//! Who paid for a run, and the keys under which a payer's own replies are stored.

use super::{FundingSource, Run, RunId};
use crate::digest::{Digest, Hasher};
use crate::key::RequestKey;
use crate::payment::Account;
use crate::shares::CallerId;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Payer {
    Wallet(Account),
    /// A balance is a payer of its own, apart from the wallet that bought it.
    Balance(RunId),
    /// So is a channel, which is known by its id.
    Channel(Digest),
    /// And so is each key with a limit, apart from its balance and that balance's other keys.
    LimitedKey {
        balance: RunId,
        key: RunId,
    },
}

impl Payer {
    /// A key with a limit is often another party's, so it gets only a part of its balance's share of a limit.
    pub fn member(&self) -> Option<CallerId> {
        match self {
            Self::LimitedKey { key, .. } => Some(CallerId::of(key.0)),
            Self::Wallet(_) | Self::Balance(_) | Self::Channel(_) => None,
        }
    }

    /// The key of this payer's own run of the request whose shared key is `shared`.
    ///
    /// Stored writes are found by it, so its value must never change.
    pub fn key_for(&self, shared: RequestKey) -> RequestKey {
        let mut hasher = Hasher::new("payer");
        hasher.part(shared.0.0);
        match self {
            Self::Wallet(account) => hasher.count(0).part(&account.asset.network).part(&account.address),
            Self::Balance(id) => hasher.count(1).part(id.0.to_be_bytes()),
            Self::Channel(id) => hasher.count(2).part(id.0),
            Self::LimitedKey { key, .. } => hasher.count(3).part(key.0.to_be_bytes()),
        };
        let mut key = hasher.finish();
        key.0[16..].copy_from_slice(&shared.family());
        RequestKey(key)
    }
}

impl Run {
    /// Whose share of each limit it is counted against. Keys cost nothing, so those of one balance have one share.
    pub fn caller(&self) -> CallerId {
        match &self.funds {
            FundingSource::Payment(bound) => CallerId::of_wallet(&bound.payment.payer.address),
            FundingSource::Balance(id) | FundingSource::LimitedKey { balance: id, .. } => {
                CallerId::of_balance(*id)
            }
            FundingSource::Channel(channel) => CallerId::of(channel.id),
        }
    }

    pub fn payer(&self) -> Payer {
        match &self.funds {
            FundingSource::Payment(bound) => Payer::Wallet(bound.payment.payer.clone()),
            FundingSource::Balance(id) => Payer::Balance(*id),
            &FundingSource::LimitedKey { balance, key } => Payer::LimitedKey { balance, key },
            FundingSource::Channel(channel) => Payer::Channel(channel.id),
        }
    }

    /// Whether it is a run of the request with this shared key, under that key or under its payer's own.
    pub fn is_for(&self, shared: RequestKey) -> bool {
        self.request().is_some_and(|order| order.key == shared || order.key == self.payer().key_for(shared))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::digest::Digest;
    use crate::payment::Asset;

    #[test]
    fn each_payer_has_a_key_of_its_own_in_the_family_of_the_request() {
        let wallet = |network: &str, address: &str| {
            let asset = Asset { network: network.into(), token: "token".into() };
            Payer::Wallet(Account { address: address.into(), asset })
        };
        let payers = [wallet("a", "ann"), wallet("a", "bob"), wallet("b", "ann"), Payer::Balance(RunId(1))];
        let mut keys = std::collections::BTreeSet::new();
        for shared in [1, 2].map(|byte| RequestKey(Digest([byte; 32]))) {
            keys.insert(shared);
            for payer in &payers {
                assert_eq!(payer.key_for(shared).family(), shared.family());
                keys.insert(payer.key_for(shared));
            }
        }
        assert_eq!(keys.len(), 10);
    }
}
