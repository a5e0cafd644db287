//! Who is in the network: members, joins that hold a place, and open links. Every change passes
//! through here, so the seats that take jobs and the names in DNS always follow.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use indexmap::IndexSet;
use tollmesh_core::digest::{Digest, FastMap};
use tollmesh_core::link::PublicKey;
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::PaymentId;
use tollmesh_core::time::Timestamp;

use crate::link::Link;
use crate::record::{Form, Record};
use crate::seats::{Seat, Seats, Standing};

/// Links of nodes that have not joined. Past it the oldest is closed, and its node dials again.
const STRANGERS_MAX: usize = 1024;

pub struct Member {
    pub record: Record,
    pub is_active: bool,
    pub standing: Arc<Standing>,
}

/// A join whose price is fixed, and whose money has not been seen to land.
pub struct Place {
    pub record: Record,
    pub payment: Option<PaymentId>,
    /// The digest of the key of the balance that is to pay.
    pub balance: Option<Digest>,
    /// Whether the call that took it is still working on it.
    pub is_attended: bool,
}

/// Why a form cannot have a place.
#[derive(Debug, PartialEq, Eq)]
pub enum Clash {
    Address(NodeId),
    Key(NodeId),
    /// This key's own join is not over.
    Joining,
}

#[derive(Default)]
pub struct Roster {
    members: BTreeMap<NodeId, Member>,
    departed: BTreeMap<NodeId, Record>,
    places: BTreeMap<NodeId, Place>,
    links: FastMap<NodeId, Arc<Link>>,
    strangers: IndexSet<NodeId>,
    active: usize,
    pub seats: Seats,
    /// Nodes whose DNS records may be out of date.
    pub stale_names: BTreeSet<NodeId>,
}

/// In dollars, for the join that follows `nodes` others.
pub fn join_price(nodes: usize) -> u32 {
    100 + 50 * nodes.min(18) as u32
}

impl Roster {
    pub fn members(&self) -> &BTreeMap<NodeId, Member> {
        &self.members
    }

    pub fn places(&self) -> &BTreeMap<NodeId, Place> {
        &self.places
    }

    pub fn active(&self) -> usize {
        self.active
    }

    /// Members, and joins that hold a place.
    pub fn size(&self) -> usize {
        self.members.len() + self.places.keys().filter(|id| !self.members.contains_key(id)).count()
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
        let record = member.or_else(|| Some(&self.places.get(&id)?.record));
        record.map_or(&[], |record| &record.findings.answered_on)
    }

    pub fn clash(&self, form: &Form) -> Option<Clash> {
        let id = form.key.node_id();
        if self.places.contains_key(&id) && !self.members.contains_key(&id) {
            return Some(Clash::Joining);
        }
        let members = self.members.iter().map(|(id, member)| (*id, &member.record));
        let mut records = members.chain(self.places.iter().map(|(id, place)| (*id, &place.record)));
        if let Some((holder, _)) = records.find(|(_, record)| record.holds_address_of(form)) {
            return Some(Clash::Address(holder));
        }
        // Earnings are kept by id, so an id never passes to another key.
        self.record(id)
            .filter(|record| !record.departed || record.form.key != form.key)
            .map(|_| Clash::Key(id))
    }

    pub fn take_place(&mut self, place: Place) {
        self.places.insert(place.record.id(), place);
    }

    pub fn abandon_place(&mut self, id: NodeId) {
        self.places.entry(id).and_modify(|place| place.is_attended = false);
    }

    pub fn free_place(&mut self, id: NodeId) {
        self.places.remove(&id);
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
        let standing = before.map(|member| member.standing).unwrap_or_default();
        standing.is_trusted.store(record.trusted, Relaxed);
        standing.is_active.store(is_active, Relaxed);
        if record.departed {
            self.departed.insert(id, record);
        } else {
            self.departed.remove(&id);
            self.members.insert(id, Member { record, is_active, standing });
        }
        self.reseat(id);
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
        self.reseat(id);
        if self.strangers.len() > STRANGERS_MAX
            && let Some(oldest) = self.strangers.shift_remove_index(0)
            && let Some(link) = self.links.remove(&oldest)
        {
            link.close();
        }
        true
    }

    pub fn detach(&mut self, link: &Arc<Link>) {
        if self.links.get(&link.id).is_some_and(|current| Arc::ptr_eq(current, link)) {
            self.links.remove(&link.id);
            self.reseat(link.id);
        }
    }

    fn reseat(&mut self, id: NodeId) {
        let (member, link) = (self.members.get(&id), self.links.get(&id));
        let linked = member.zip(link).filter(|(member, link)| member.record.form.key == link.key);
        if link.is_some() && linked.is_none() {
            self.strangers.insert(id);
        } else {
            self.strangers.shift_remove(&id);
        }
        self.seats.remove(id);
        if let Some((member, link)) = linked.filter(|(member, _)| member.is_active) {
            let region = member.record.form.region.as_deref().map(str::to_lowercase);
            self.seats.insert(Seat { link: link.clone(), standing: member.standing.clone(), region });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::tests::sample;

    #[test]
    fn the_price_rises_by_fifty_dollars_up_to_a_thousand() {
        assert_eq!([0, 1, 5, 17, 18, 19, usize::MAX].map(join_price), [100, 150, 350, 950, 1000, 1000, 1000]);
    }

    #[test]
    fn a_name_and_the_price_follow_a_node_through_its_life() {
        let (mut roster, record) = (Roster::default(), sample());
        let id = record.id();
        let view = |roster: &Roster| (roster.price(), roster.active(), roster.addresses(id).len());
        roster.take_place(Place { record: record.clone(), payment: None, balance: None, is_attended: true });
        assert_eq!((view(&roster), roster.clash(&record.form)), ((150, 0, 1), Some(Clash::Joining)));
        roster.put(record.clone(), true);
        assert_eq!(view(&roster), (150, 1, 1));
        roster.free_place(id);
        assert_eq!((view(&roster), roster.clash(&record.form)), ((150, 1, 1), Some(Clash::Address(id))));
        assert_eq!(roster.expire(Duration::from_secs(1), Timestamp::from_millis(9000)), [id]);
        assert_eq!(view(&roster), (150, 0, 0));
        roster.put(Record { departed: true, ..record.clone() }, true);
        assert_eq!((view(&roster), roster.clash(&record.form)), ((100, 0, 0), None));
    }
}
