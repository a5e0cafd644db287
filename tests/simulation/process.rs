//! One gateway process after another, on one disk. A crash drops the runtime and all that is in memory.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::time::{Instant, sleep, timeout};
use tollmesh_core::digest::Digest;
use tollmesh_core::limits::Limits;
use tollmesh_core::payment::MoneyKind;
use tollmesh_engine::{Clock, Engine};
use tollmesh_store::cache::{CacheConfig, ReplyCache};
use tollmesh_store::disk::{Disk, MemoryDisk, Rows};
use tollmesh_store::{Edit, Journal, JournalError};

use crate::callers::Callers;
use crate::judge;
use crate::outside::Outside;
use crate::world::{Sabotage, WINDOW, World};

const IDLE_WRITE: Duration = Duration::from_secs(3);
/// Longer than a change can wait for the disk: an idle wait, and two writes at their slowest.
const WRITE_LAG_MAX: Duration = Duration::from_secs(6);

pub fn simulate(seed: u64, sabotage: Option<Sabotage>) -> (Arc<World>, Result<(), String>) {
    let world = Arc::new(World::new(seed, sabotage));
    let (callers, platter) = (Callers::new(&world), Arc::new(MemoryDisk::default()));
    let mut crashes_left = world.below(4);
    loop {
        let points = (crashes_left > 0).then(|| world.below(30) as u32);
        world.state().points_to_crash = points;
        let disk: Arc<dyn Disk> =
            if sabotage == Some(Sabotage::SkipFsync) { Unsynced::over(&platter) } else { platter.clone() };
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let (verdict, ended_at) =
            runtime.block_on(async { (live(&world, &callers, disk).await, world.now()) });
        drop(runtime);
        world.state().epoch = None;
        if let Some(verdict) = verdict {
            return (world, verdict);
        }
        let downtime = if world.one_in(6) { WINDOW * 2 } else { world.delay() };
        let mut state = world.state();
        state.visits.iter_mut().for_each(|visit| visit.is_near_crash |= ended_at < visit.at + WRITE_LAG_MAX);
        (state.epoch_time, state.crashes, crashes_left) =
            (ended_at + downtime, state.crashes + 1, crashes_left - 1);
    }
}

/// `None` if it crashed.
async fn live(world: &Arc<World>, callers: &Arc<Callers>, disk: Arc<dyn Disk>) -> Option<Result<(), String>> {
    let (epoch, now) = (Instant::now(), world.now());
    world.state().epoch = Some(epoch);
    let limits = Limits { payment_window: WINDOW, ..Limits::default() };
    let journal = Journal::load(disk, MoneyKind::Test, &limits, now).unwrap();
    journal.write_batch().unwrap();
    tokio::spawn(write(world.clone(), journal.clone()));
    let cache =
        ReplyCache::open(&CacheConfig { memory_size: 1 << 20, disk_size: 0 }, Path::new(""), Digest([0; 32]));
    let outside = Arc::new(Outside(world.clone(), journal.clone()));
    let engine = tollmesh_engine::start(Engine::new(
        journal.clone(),
        cache,
        outside.clone(),
        outside.clone(),
        outside,
        Clock::Simulated(epoch, now),
    ));

    let to_the_end = Box::pin(async {
        callers.run(&engine).await;
        for _ in 0..200 {
            if engine.tasks.is_empty() && judge::is_at_rest(&journal) {
                world.state().points_to_crash = None;
                return judge::verdict(world, &journal).await;
            }
            sleep(WINDOW / 4).await;
        }
        Err("some runs never ended".into())
    });
    match select(Box::pin(world.crash.notified()), to_the_end).await {
        Either::Left(_) => None,
        Either::Right((verdict, _)) => Some(verdict),
    }
}

async fn write(world: Arc<World>, journal: Journal) {
    loop {
        let _ = timeout(IDLE_WRITE, world.activity.notified()).await;
        sleep(Duration::from_millis(1)).await;
        let batch = journal.take_batch().unwrap();
        if !batch.is_empty() {
            sleep(world.delay() / 4).await;
            world.point("before a disk write").await;
            journal.write(batch).unwrap();
            world.point("after a disk write").await;
        }
    }
}

/// A disk that acknowledges each write, and makes it durable only with the next.
struct Unsynced {
    platter: Arc<MemoryDisk>,
    buffered: parking_lot::Mutex<Vec<Edit>>,
}

impl Unsynced {
    fn over(platter: &Arc<MemoryDisk>) -> Arc<Self> {
        Arc::new(Self { platter: platter.clone(), buffered: Default::default() })
    }
}

impl Disk for Unsynced {
    fn get(&self, table: &str, key: &[u8]) -> Result<Option<bytes::Bytes>, JournalError> {
        self.platter.get(table, key)
    }

    fn page(&self, table: &str, from: &[u8], limit: usize) -> Result<Rows, JournalError> {
        self.platter.page(table, from, limit)
    }

    fn write(&self, edits: &[Edit]) -> Result<(), JournalError> {
        self.platter.write(&std::mem::replace(&mut *self.buffered.lock(), edits.to_vec()))
    }
}
