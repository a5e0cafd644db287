//! Who is in the network: members, joins that hold a place, and open links. Every change passes
//! through here, so the load balancer and the names in DNS always follow.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use indexmap::IndexSet;
use tollmesh_core::digest::{Digest, FastMap};
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::PaymentId;
use tollmesh_core::run::Share;
use tollmesh_core::time::Timestamp;
use tollmesh_link::PublicKey;

use crate::link::Link;
use crate::load_balancer::{Backend, LoadBalancer, NodeStats};
use crate::record::{JoinRequest, Record};

/// Links of nodes that have not joined. Past it the oldest is closed, and its node dials again.
const UNREGISTERED_LINKS_MAX: usize = 1024;

pub struct Member {
    pub record: Record,
    pub is_active: bool,
    pub stats: Arc<NodeStats>,
}

/// A join whose price is fixed, and whose money has not been seen to land.
pub struct PendingJoin {
    pub record: Record,
    pub payment: Option<PaymentId>,
    /// The digest of the key of the balance that is to pay.
    pub balance: Option<Digest>,
    /// Whether the call that took it is still working on it.
    pub is_attended: bool,
}

/// Why a form cannot have a place.
#[derive(Debug, PartialEq, Eq)]
pub enum JoinConflict {
    Address(NodeId),
    Key(NodeId),
    /// This key's own join is not over.
    Joining,
}

#[derive(Default)]
pub struct Membership {
    members: BTreeMap<NodeId, Member>,
    departed: BTreeMap<NodeId, Record>,
    pending_joins: BTreeMap<NodeId, PendingJoin>,
    links: FastMap<NodeId, Arc<Link>>,
    unregistered: IndexSet<NodeId>,
    active: usize,
    /// For a record of release 1 that has not been given a share yet.
    default_percent: u64,
    pub load_balancer: LoadBalancer,
    /// Nodes whose DNS records may be out of date.
    pub stale_names: BTreeSet<NodeId>,
}

/// In dollars, for the join that follows `nodes` others.
pub fn join_price(nodes: usize) -> u32 {
    100 + 50 * nodes.min(18) as u32
}

impl Membership {
    pub fn new(default_percent: u64) -> Self {
        Self { default_percent, ..Self::default() }
    }

    pub fn percent_of(&self, record: &Record) -> u64 {
        record.earnings_percent.unwrap_or(self.default_percent)
    }

    pub fn members(&self) -> &BTreeMap<NodeId, Member> {
        &self.members
    }

    pub fn pending_joins(&self) -> &BTreeMap<NodeId, PendingJoin> {
        &self.pending_joins
    }

    pub fn active(&self) -> usize {
        self.active
    }

    /// Members, and joins that hold a place.
    pub fn size(&self) -> usize {
        self.members.len() + self.pending_joins.keys().filter(|id| !self.members.contains_key(id)).count()
    }

    pub fn price(&self) -> u32 {
        join_price(self.size())
    }

    /// Of a member, or of a node that once was one.
    pub fn record(&self, id: NodeId) -> Option<&Record> {
        self.members.get(&id).map(|member| &member.record).or_else(|| self.departed.get(&id))
    }

    pub fn links(&self) -> impl Iterator<Item = &Arc<Link>> {
        self.links.values()
    }

    pub fn link_of(&self, key: &PublicKey) -> Option<&Arc<Link>> {
        self.links.get(&key.node_id()).filter(|link| link.key == *key)
    }

    /// What DNS should answer for a node.
    pub fn addresses(&self, id: NodeId) -> &[IpAddr] {
        let member = self.members.get(&id).filter(|member| member.is_active).map(|member| &member.record);
        let record = member.or_else(|| Some(&self.pending_joins.get(&id)?.record));
        record.map_or(&[], |record| &record.findings.answered_on)
    }

    pub fn conflict(&self, form: &JoinRequest) -> Option<JoinConflict> {
        let id = form.key.node_id();
        if self.pending_joins.contains_key(&id) && !self.members.contains_key(&id) {
            return Some(JoinConflict::Joining);
        }
        let members = self.members.iter().map(|(id, member)| (*id, &member.record));
        let mut records =
            members.chain(self.pending_joins.iter().map(|(id, pending)| (*id, &pending.record)));
        if let Some((holder, _)) = records.find(|(_, record)| record.holds_address_of(form)) {
            return Some(JoinConflict::Address(holder));
        }
        // Earnings are kept by id, so an id never passes to another key.
        self.record(id)
            .filter(|record| !record.departed || record.form.key != form.key)
            .map(|_| JoinConflict::Key(id))
    }

    pub fn add_pending_join(&mut self, pending: PendingJoin) {
        self.pending_joins.insert(pending.record.id(), pending);
    }

    pub fn abandon_join(&mut self, id: NodeId) {
        self.pending_joins.entry(id).and_modify(|pending| pending.is_attended = false);
    }

    pub fn remove_pending_join(&mut self, id: NodeId) {
        self.pending_joins.remove(&id);
        self.stale_names.insert(id);
    }

    /// Adds or replaces a record.
    pub fn put(&mut self, record: Record, is_active: bool) {
        let id = record.id();
        let before = self.members.remove(&id);
        let was_active = before.as_ref().is_some_and(|member| member.is_active);
        let is_active = is_active && !record.departed;
        self.active = self.active + usize::from(is_active) - usize::from(was_active);
        if before.as_ref().is_none_or(|member| member.record.findings != record.findings)
            || is_active != was_active
        {
            self.stale_names.insert(id);
        }
        let stats = before.map(|member| member.stats).unwrap_or_default();
        stats.is_trusted.store(record.trusted, Relaxed);
        stats.is_active.store(is_active, Relaxed);
        if record.departed {
            self.departed.insert(id, record);
        } else {
            self.departed.remove(&id);
            self.members.insert(id, Member { record, is_active, stats });
        }
        self.update_backend(id);
    }

    /// Makes inactive the members that have gone quiet, and names them.
    pub fn expire(&mut self, interval: Duration, now: Timestamp) -> Vec<NodeId> {
        let quiet =
            self.members.values().filter(|member| member.is_active && !member.record.is_alive(interval, now));
        let quiet: Vec<Record> = quiet.map(|member| member.record.clone()).collect();
        let ids = quiet.iter().map(Record::id).collect();
        quiet.into_iter().for_each(|record| self.put(record, false));
        ids
    }

    /// False if the link's id is another key's. A node's older link is closed.
    pub fn attach(&mut self, link: Arc<Link>) -> bool {
        let id = link.id;
        if self.record(id).is_some_and(|record| record.form.key != link.key) {
            return false;
        }
        if let Some(older) = self.links.insert(id, link) {
            older.close();
        }
        self.update_backend(id);
        while self.unregistered_links().map(|link| link.places).sum::<usize>() > UNREGISTERED_LINKS_MAX
            && let Some(victim) = self.oldest_unregistered_of_largest_holder()
            && let Some(link) = self.links.remove(&victim)
        {
            self.unregistered.shift_remove(&victim);
            link.close();
        }
        true
    }

    fn unregistered_links(&self) -> impl Iterator<Item = &Arc<Link>> {
        self.unregistered.iter().filter_map(|id| self.links.get(id))
    }

    fn oldest_unregistered_of_largest_holder(&self) -> Option<NodeId> {
        let mut holders = BTreeMap::new();
        for link in self.unregistered_links() {
            holders.entry(link.caller).or_insert((0, link.id)).0 += link.places;
        }
        holders.into_values().max().map(|(_, oldest)| oldest)
    }

    pub fn detach(&mut self, link: &Arc<Link>) {
        if self.links.get(&link.id).is_some_and(|current| Arc::ptr_eq(current, link)) {
            self.links.remove(&link.id);
            self.update_backend(link.id);
        }
    }

    fn update_backend(&mut self, id: NodeId) {
        let (member, link) = (self.members.get(&id), self.links.get(&id));
        let linked = member.zip(link).filter(|(member, link)| member.record.form.key == link.key);
        linked.inspect(|(_, link)| link.registered.cancel());
        if link.is_some() && linked.is_none() {
            self.unregistered.insert(id);
        } else {
            self.unregistered.shift_remove(&id);
        }
        self.load_balancer.remove(id);
        if let Some((member, link)) = linked.filter(|(member, _)| member.is_active) {
            let region = member.record.form.region.as_deref().map(str::to_lowercase);
            let (share, is_own) =
                (Share::of(self.percent_of(&member.record), 100), member.record.price_usd == 0);
            let (link, stats) = (link.clone(), member.stats.clone());
            self.load_balancer.insert(Backend { link, stats, region, share, is_own });
        }
    }
}

#[cfg(test)]
mod tests {
    use tollmesh_core::shares::CallerId;
    use tollmesh_link::{Algorithm, SecretKey, Terms};

    use super::*;
    use crate::record::tests::sample;

    #[tokio::test]
    async fn one_addresss_links_that_never_join_push_out_only_their_own() {
        let (near, _far) = tokio::io::duplex(1024);
        let (sender, _connection) = h2::client::handshake(near).await.unwrap();
        let terms =
            Terms { max_jobs: 1, max_tunnels: 1, request_size: 1, reply_size: 1, hosts: Default::default() };
        let mut membership = Membership::default();
        let new_key = || SecretKey::from_seed(Algorithm::Ed25519, rand::random()).public().clone();
        let mut link_from = |address: &str| {
            let key = new_key();
            let link = Link::new(key.clone(), CallerId::of(address), terms.clone(), None, sender.clone());
            assert!(membership.attach(Arc::new(link)));
            key
        };
        let joining = link_from("other");
        let greedy: Vec<_> = (0..UNREGISTERED_LINKS_MAX + 10).map(|_| link_from("greedy")).collect();
        assert!(membership.link_of(&joining).is_some());
        assert_eq!(greedy.iter().position(|key| membership.link_of(key).is_some()), Some(11));
        assert_eq!(membership.links().count(), UNREGISTERED_LINKS_MAX);

        let hosts = tollmesh_core::hosts::Hosts::parse(&vec!["a".repeat(250); 256]).unwrap();
        for _ in 0..300 {
            let (key, terms) = (new_key(), Terms { hosts: hosts.clone(), ..terms.clone() });
            membership.attach(Arc::new(Link::new(key, CallerId::of("greedy"), terms, None, sender.clone())));
        }
        assert!(membership.link_of(&joining).is_some());
        assert_eq!(membership.links().count(), UNREGISTERED_LINKS_MAX / 8);
    }

    #[test]
    fn the_price_rises_by_fifty_dollars_up_to_a_thousand() {
        assert_eq!([0, 1, 5, 17, 18, 19, usize::MAX].map(join_price), [100, 150, 350, 950, 1000, 1000, 1000]);
    }

    #[test]
    fn a_name_and_the_price_follow_a_node_through_its_life() {
        let (mut membership, record) = (Membership::default(), sample());
        let id = record.id();
        let view = |membership: &Membership| {
            (membership.price(), membership.active(), membership.addresses(id).len())
        };
        membership.add_pending_join(PendingJoin {
            record: record.clone(),
            payment: None,
            balance: None,
            is_attended: true,
        });
        assert_eq!(
            (view(&membership), membership.conflict(&record.form)),
            ((150, 0, 1), Some(JoinConflict::Joining))
        );
        membership.put(record.clone(), true);
        assert_eq!(view(&membership), (150, 1, 1));
        membership.remove_pending_join(id);
        assert_eq!(
            (view(&membership), membership.conflict(&record.form)),
            ((150, 1, 1), Some(JoinConflict::Address(id)))
        );
        assert_eq!(membership.expire(Duration::from_secs(1), Timestamp::from_millis(9000)), [id]);
        assert_eq!(view(&membership), (150, 0, 0));
        membership.put(Record { departed: true, ..record.clone() }, true);
        assert_eq!((view(&membership), membership.conflict(&record.form)), ((100, 0, 0), None));
    }
}
