//! The nodes that can take a job now, kept so that choosing one costs the same however many there are.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use indexmap::IndexMap;
use rand::Rng;
use tollmesh_core::digest::FastMap;
use tollmesh_core::node::NodeId;
use tollmesh_core::run::{Earner, Share};

use crate::link::Link;
use crate::trust::{Carriage, Clearance, Standing};

/// How many neighbours of a random node are looked at for one that will do.
const LOOKS_MAX: usize = 32;

/// What lasts from one of a member's links to the next.
#[derive(Default)]
pub struct NodeStats {
    pub is_trusted: AtomicBool,
    pub is_active: AtomicBool,
    pub completed: AtomicU64,
    pub failed: AtomicU64,
}

/// An active member's open link.
pub struct Backend {
    pub link: Arc<Link>,
    pub stats: Arc<NodeStats>,
    /// Lower-cased.
    pub region: Option<String>,
    pub share: Share,
    /// See [`Standing::is_own`].
    pub is_own: bool,
}

impl Backend {
    pub fn is_trusted(&self) -> bool {
        self.stats.is_trusted.load(Relaxed)
    }

    pub fn carriage(&self, clearance: Clearance) -> Option<Carriage> {
        clearance.carriage(Standing {
            is_trusted: self.is_trusted(),
            seals: self.link.seals(),
            is_own: self.is_own,
        })
    }

    pub fn earner(&self) -> Earner {
        Earner { node: self.link.id, share: self.share }
    }
}

type Pool = IndexMap<NodeId, Arc<Backend>>;

#[derive(Default)]
struct Pools {
    all: Pool,
    by_region: FastMap<String, Pool>,
}

#[derive(Default)]
pub struct LoadBalancer {
    any: Pools,
    trusted: Pools,
}

impl LoadBalancer {
    pub fn get(&self, id: NodeId) -> Option<&Arc<Backend>> {
        self.any.all.get(&id)
    }

    pub fn insert(&mut self, backend: Backend) {
        let backend = Arc::new(backend);
        let trusted = backend.is_trusted().then_some(&mut self.trusted);
        for pools in trusted.into_iter().chain([&mut self.any]) {
            pools.all.insert(backend.link.id, backend.clone());
            if let Some(region) = &backend.region {
                pools.by_region.entry(region.clone()).or_default().insert(backend.link.id, backend.clone());
            }
        }
    }

    pub fn remove(&mut self, id: NodeId) {
        for pools in [&mut self.any, &mut self.trusted] {
            if let Some(backend) = pools.all.swap_remove(&id)
                && let Some(region) = &backend.region
                && let Some(pool) = pools.by_region.get_mut(region)
            {
                pool.swap_remove(&id);
                if pool.is_empty() {
                    pools.by_region.remove(region);
                }
            }
        }
    }

    /// One of two random nodes that `suit`: from `regions` if any there does.
    pub fn choose(
        &self,
        clearance: Clearance,
        regions: &[String],
        suit: impl Fn(&Backend) -> bool,
    ) -> Option<&Arc<Backend>> {
        let pools = if clearance.needs_trusted_node() { &self.trusted } else { &self.any };
        let preferred = regions.iter().filter_map(|region| one_of_two(pools.by_region.get(region)?, &suit));
        draw_by_cost(preferred).or_else(|| one_of_two(&pools.all, &suit))
    }
}

/// A node's chance is the inverse of its cost. Always taking the cheapest would give one node all of a light load,
/// and never measure the others again.
pub fn draw_by_cost<'a>(backends: impl Iterator<Item = &'a Arc<Backend>>) -> Option<&'a Arc<Backend>> {
    let (mut chosen, mut total) = (None, 0.0);
    for backend in backends {
        let weight = 1.0 / backend.link.cost();
        total += weight;
        if rand::random::<f64>() * total <= weight {
            chosen = Some(backend);
        }
    }
    chosen
}

fn one_of_two<'a>(pool: &'a Pool, suit: &impl Fn(&Backend) -> bool) -> Option<&'a Arc<Backend>> {
    if pool.is_empty() {
        return None;
    }
    let mut rng = rand::rng();
    let mut draw = |but: Option<usize>| {
        let start = rng.random_range(0..pool.len());
        let indexes = (start..start + pool.len().min(LOOKS_MAX)).map(|index| index % pool.len());
        indexes.filter(|index| Some(*index) != but).find(|index| suit(&pool[*index]))
    };
    let first = draw(None)?;
    let second = draw(Some(first)).unwrap_or(first);
    draw_by_cost([&pool[first], &pool[second]].into_iter())
}
