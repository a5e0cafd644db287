//! One gateway process after another, on one disk. A crash drops the runtime and all that is in memory.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::time::{Instant, sleep, timeout};
use tollmesh_core::digest::Digest;
use tollmesh_core::limits::Limits;
use tollmesh_core::money::{Rate, Usd};
use tollmesh_core::payment::MoneyKind;
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::time::Timestamp;
use tollmesh_engine::{Engine, Settler};
use tollmesh_store::backend::Clock;
use tollmesh_store::cache::{CacheConfig, ReplyCache};
use tollmesh_store::embedded::{Disk, EmbeddedStore, MemoryDisk, Order, ReadDisk, Row, Visitor, Writer};
use tollmesh_store::{Journal, JournalError};

use crate::callers::{Callers, wallet_of};
use crate::judge;
use crate::outside::Outside;
use crate::world::{Sabotage, WINDOW, World};

const TICK: Duration = Duration::from_secs(1);
const IDLE_WRITE: Duration = Duration::from_secs(3);
/// Longer than a change can wait for the disk: an idle wait, and two writes at their slowest.
const WRITE_LAG_MAX: Duration = Duration::from_secs(6);

pub fn simulate(seed: u64, sabotage: Option<Sabotage>) -> (Arc<World>, Result<(), String>) {
    let world = Arc::new(World::new(seed, sabotage));
    let callers = Callers::new(&world);
    let verdict = with_crashes(&world, async |journal| serve(&world, &callers, journal).await);
    (world, verdict)
}

/// Runs `life` over one disk, and again after each crash, until it gives a verdict.
pub fn with_crashes(
    world: &Arc<World>,
    life: impl AsyncFn(Journal) -> Result<(), String>,
) -> Result<(), String> {
    let (platter, sabotage) = (Arc::new(MemoryDisk::default()), world.sabotage);
    let mut crashes_left = world.below(4);
    loop {
        let points = (crashes_left > 0).then(|| world.below(30) as u32);
        world.state().points_to_crash = points;
        let disk: Arc<dyn Disk> =
            if sabotage == Some(Sabotage::SkipFsync) { Unsynced::over(&platter) } else { platter.clone() };
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let (verdict, ended_at) = runtime.block_on(async { (live(world, &life, disk).await, world.now()) });
        drop(runtime);
        world.state().epoch = None;
        if let Some(verdict) = verdict {
            return verdict;
        }
        let downtime = if world.one_in(6) { WINDOW * 2 } else { world.delay() };
        let mut state = world.state();
        state.visits.iter_mut().for_each(|visit| {
            visit.is_near_crash |= ended_at < visit.ended_at.unwrap_or(visit.at) + WRITE_LAG_MAX
        });
        (state.epoch_time, state.crashes, crashes_left) =
            (ended_at + downtime, state.crashes + 1, crashes_left - 1);
    }
}

/// `None` if it crashed.
async fn live(
    world: &Arc<World>,
    life: &impl AsyncFn(Journal) -> Result<(), String>,
    disk: Arc<dyn Disk>,
) -> Option<Result<(), String>> {
    let (epoch, now) = (Instant::now(), world.now());
    world.state().epoch = Some(epoch);
    let crash = Box::pin(world.crash.notified());
    match select(crash, Box::pin(async { life(open(world, disk, now).await).await })).await {
        Either::Left(_) => None,
        Either::Right((verdict, _)) => Some(verdict),
    }
}

async fn open(world: &Arc<World>, disk: Arc<dyn Disk>, now: Timestamp) -> Journal {
    let limits = Reloadable::new(Limits { payment_window: WINDOW, ..Limits::default() });
    let store = EmbeddedStore::load(disk, Clock::starting_at(now), limits.clone()).unwrap();
    tokio::spawn(write(world.clone(), store.writer()));
    // One unit is worth a twentieth of a cent.
    let rates = [(wallet_of(0).asset, Rate::new(0, Usd::micros(500)).unwrap())].into();
    Journal::over(Arc::new(store), MoneyKind::Test, rates, limits).await.unwrap()
}

pub fn start_engine(world: &Arc<World>, journal: &Journal, settler: Arc<dyn Settler>) -> Arc<Engine> {
    let cache =
        ReplyCache::open(&CacheConfig { memory_size: 1 << 20, disk_size: 0 }, Path::new(""), Digest([0; 32]));
    let outside = Arc::new(Outside(world.clone(), journal.clone()));
    tollmesh_engine::start(Engine::new(journal.clone(), cache, settler, outside.clone(), outside, TICK))
}

async fn serve(world: &Arc<World>, callers: &Arc<Callers>, journal: Journal) -> Result<(), String> {
    let engine = start_engine(world, &journal, Arc::new(Outside(world.clone(), journal.clone())));
    callers.run(&engine).await;
    for _ in 0..200 {
        if engine.tasks.is_empty() && judge::is_at_rest(&journal).await {
            world.state().points_to_crash = None;
            return judge::verdict(world, &journal).await;
        }
        sleep(WINDOW / 4).await;
    }
    Err("some runs never ended".into())
}

async fn write(world: Arc<World>, writer: Arc<Writer>) {
    loop {
        let _ = timeout(IDLE_WRITE, world.activity.notified()).await;
        sleep(Duration::from_millis(1)).await;
        let mut batch = writer.take_batch();
        let has_rows = !batch.is_empty();
        if has_rows {
            sleep(world.delay() / 4).await;
            world.point("before a disk write").await;
        }
        writer.write(&mut batch).unwrap();
        if has_rows {
            world.point("after a disk write").await;
        }
    }
}

/// A disk that acknowledges each write, and makes it durable only with the next.
struct Unsynced {
    platter: Arc<MemoryDisk>,
    /// What reads see, which includes the write that is not durable.
    cache: MemoryDisk,
    buffered: parking_lot::Mutex<Vec<Row>>,
}

impl Unsynced {
    fn over(platter: &Arc<MemoryDisk>) -> Arc<Self> {
        Arc::new(Self {
            platter: platter.clone(),
            cache: MemoryDisk::clone(platter),
            buffered: Default::default(),
        })
    }
}

impl ReadDisk for Unsynced {
    fn get(&self, key: &[u8]) -> Result<Option<bytes::Bytes>, JournalError> {
        self.cache.get(key)
    }

    fn scan(
        &self,
        range: std::ops::Range<Vec<u8>>,
        order: Order,
        visit: Visitor<'_>,
    ) -> Result<(), JournalError> {
        self.cache.scan(range, order, visit)
    }
}

impl Disk for Unsynced {
    fn write(&self, rows: &[Row]) -> Result<(), JournalError> {
        self.cache.write(rows)?;
        self.platter.write(&std::mem::replace(&mut *self.buffered.lock(), rows.to_vec()))
    }

    fn snapshot(&self) -> Result<Box<dyn ReadDisk>, JournalError> {
        self.cache.snapshot()
    }
}
