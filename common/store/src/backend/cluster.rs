//! What a process knows of the coordinators that share its store. An embedded store has one member for ever.

use std::collections::BTreeMap;

use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;
use tollmesh_core::key::RequestKey;
use tollmesh_core::run::Member;

type Follower = Box<dyn Fn(News<'_>) + Send + Sync>;

/// What another member did, for those who keep a copy of something in the store.
#[derive(Clone, Copy)]
pub enum News<'a> {
    /// An announced record was written or deleted.
    Record { table: &'a str, key: &'a [u8], value: Option<&'a [u8]> },
    /// A read that had a reply has a newer one.
    Reply(&'a RequestKey),
    /// A coordinator came or went.
    Members,
    /// News may have been missed, so anything may have changed.
    Everything,
}

pub struct ClusterState {
    pub(crate) is_shared: bool,
    /// It changes when this process has lost its lease, and everything that it owned with it.
    pub(crate) me: watch::Sender<Member>,
    /// With the URL at which nodes reach each.
    pub(crate) members: RwLock<BTreeMap<Member, String>>,
    pub(crate) own_url: Mutex<String>,
    pub(crate) followers: RwLock<Vec<Follower>>,
}

impl ClusterState {
    pub(crate) fn new(me: Member, is_shared: bool) -> Self {
        let members = RwLock::new(BTreeMap::from([(me, String::new())]));
        Self {
            is_shared,
            me: watch::Sender::new(me),
            members,
            own_url: Mutex::default(),
            followers: RwLock::default(),
        }
    }

    pub(crate) fn me(&self) -> Member {
        *self.me.borrow()
    }

    pub(crate) fn tell(&self, news: News<'_>) {
        self.followers.read().iter().for_each(|follower| follower(news));
    }
}
