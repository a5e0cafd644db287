//! A large body on its way to its callers. It is counted until the slowest of them is done, and soon moves to disk.
//!
//! Readers get copies of small pieces. A slice would keep the whole body in memory for as long as its caller chose.

use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tollmesh_core::shares::{CallerId, Permit, Priority};

use crate::memory::MemoryBudget;
use crate::spool::SpoolFile;

/// Readers who are done by then never touch the disk.
const TIME_IN_MEMORY: Duration = Duration::from_secs(2);
const PIECE_BYTES_MAX: usize = 64 * 1024;

pub struct OutgoingBody {
    size: usize,
    place: Mutex<Place>,
}

enum Place {
    /// Without a permit, it is on its way to disk already.
    Memory(Bytes, Option<Permit>),
    Disk {
        file: SpoolFile,
        _permit: Permit,
        /// A copy for new readers, who may well be quick.
        cached: Option<(Bytes, Permit)>,
    },
    /// There was no room for it anywhere.
    Evicted,
}

impl OutgoingBody {
    pub fn new(budget: &Arc<MemoryBudget>, caller: CallerId, bytes: Bytes) -> Arc<Self> {
        let (size, mut permit) = (bytes.len(), budget.memory.permit(caller));
        let has_room = permit.try_grow(size as u64, budget.ceiling_for(size));
        let body =
            Arc::new(Self { size, place: Mutex::new(Place::Memory(bytes, has_room.then_some(permit))) });
        // Without a runtime, the process is ending.
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(Self::move_to_disk(Arc::downgrade(&body), budget.clone(), caller, has_room));
        }
        body
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Takes one more reader, who has the same `bytes` at hand. False if the body was evicted.
    pub fn join(self: &Arc<Self>, budget: &MemoryBudget, caller: CallerId, bytes: &Bytes) -> bool {
        let mut place = self.place.lock();
        if let Place::Disk { cached: cached @ None, .. } = &mut *place
            && let mut permit = budget.memory.permit(caller)
            && permit.try_grow(self.size as u64, budget.ceiling_for(self.size))
        {
            *cached = Some((bytes.clone(), permit));
            tokio::spawn(Self::drop_cached(Arc::downgrade(self)));
        }
        !matches!(*place, Place::Evicted)
    }

    async fn drop_cached(this: Weak<Self>) {
        tokio::time::sleep(TIME_IN_MEMORY).await;
        if let Some(body) = this.upgrade()
            && let Place::Disk { cached, .. } = &mut *body.place.lock()
        {
            *cached = None;
        }
    }

    /// The first piece of `range`. `None` if the body was evicted, or its file cannot be read.
    pub async fn read(&self, range: Range<usize>) -> Option<Bytes> {
        let range = range.start..range.end.min(range.start + PIECE_BYTES_MAX);
        let file = match &*self.place.lock() {
            Place::Memory(bytes, _) | Place::Disk { cached: Some((bytes, _)), .. } => {
                return Some(Bytes::copy_from_slice(&bytes[range]));
            }
            Place::Disk { file, .. } => file.clone(),
            Place::Evicted => return None,
        };
        file.read(range).await.ok()
    }

    /// It holds the body weakly while it waits, so that the last reader frees it.
    async fn move_to_disk(
        this: Weak<Self>,
        budget: Arc<MemoryBudget>,
        caller: CallerId,
        is_counted: bool,
    ) -> Option<()> {
        if is_counted {
            tokio::time::sleep(TIME_IN_MEMORY).await;
        }
        let turn = budget.spooling.lock().await;
        let (body, mut permit) = (this.upgrade()?, budget.spool.permit(caller));
        let writing = async {
            permit.grow(body.size as u64, Priority::High).ok()?;
            let mut file = SpoolFile::create(budget.spool_folder.clone()).await.ok()?;
            file.append(body.bytes()?).await.ok().map(|()| file)
        };
        let Some(file) = writing.await else {
            if let place @ Place::Memory(_, None) = &mut *body.place.lock() {
                *place = Place::Evicted;
            }
            return None;
        };
        let eviction = permit.make_evictable();
        *body.place.lock() = Place::Disk { file, _permit: permit, cached: None };
        drop((body, turn));
        eviction.evicted().await;
        *this.upgrade()?.place.lock() = Place::Evicted;
        Some(())
    }

    fn bytes(&self) -> Option<Bytes> {
        if let Place::Memory(bytes, _) = &*self.place.lock() { Some(bytes.clone()) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use tollmesh_core::limits::Limits;

    use super::*;

    #[tokio::test]
    async fn when_the_spool_is_full_the_largest_holders_oldest_download_is_cut_off() {
        let limits = Limits { in_flight_size: 1, spool_size: 400, ..Limits::default() };
        let (budget, mut bodies) = (MemoryBudget::new(&limits, std::env::temp_dir()), Vec::new());
        for (byte, caller) in (0..).zip(["other", "greedy", "greedy", "greedy", "greedy", "third"]) {
            let body = OutgoingBody::new(&budget, CallerId::of(caller), vec![byte; 100].into());
            while body.bytes().is_some() {
                tokio::task::yield_now().await;
            }
            bodies.push(body);
        }
        let mut firsts = Vec::new();
        for body in &bodies {
            firsts.push(body.read(0..100).await.map(|piece| piece[0]));
        }
        assert_eq!(firsts, [Some(0), None, None, Some(3), Some(4), Some(5)]);
        drop(bodies);
        assert_eq!(budget.spool.used(), 0);
    }
}
