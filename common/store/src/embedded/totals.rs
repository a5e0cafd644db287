//! The totals that are in use, cached in memory and written once for each batch that changes them.

use tollmesh_core::digest::FastMap;
use tollmesh_core::ledger::Total;
use tollmesh_core::payment::Asset;

use super::disk::{ReadDisk, Row};
use super::rows::total_key;
use crate::codec::{decode, encode};
use crate::error::JournalError;

/// Past this many in one asset, those that are on the disk are dropped.
const CACHED_MAX: usize = 50_000;

struct Cached {
    sum: i128,
    has_changed: bool,
}

#[derive(Default)]
pub(super) struct AssetTotals {
    cached: FastMap<Total, Cached>,
    changed: Vec<Total>,
}

/// There are only a few assets, so they are searched in turn.
#[derive(Default)]
pub(super) struct Totals(Vec<(Asset, AssetTotals)>);

impl Totals {
    fn of(&mut self, asset: &Asset) -> &mut AssetTotals {
        let index = self.0.iter().position(|(known, _)| known == asset).unwrap_or_else(|| {
            self.0.push((asset.clone(), AssetTotals::default()));
            self.0.len() - 1
        });
        &mut self.0[index].1
    }

    pub fn get(&mut self, disk: &dyn ReadDisk, asset: &Asset, total: &Total) -> Result<i128, JournalError> {
        let totals = self.of(asset);
        if let Some(cached) = totals.cached.get(total) {
            return Ok(cached.sum);
        }
        let sum = disk.get(&total_key(asset, total))?.map_or(Ok(0), |row| decode("a total", &row))?;
        totals.cached.insert(total.clone(), Cached { sum, has_changed: false });
        Ok(sum)
    }

    /// It must have been read with [`Self::get`] since the last call to [`Self::shrink`].
    pub fn add(&mut self, asset: &Asset, total: Total, delta: i128) {
        let totals = self.of(asset);
        let cached = totals.cached.get_mut(&total).expect("it was just read");
        cached.sum = cached.sum.saturating_add(delta);
        if !std::mem::replace(&mut cached.has_changed, true) {
            totals.changed.push(total);
        }
    }

    pub fn take_rows(&mut self, rows: &mut Vec<Row>) {
        for (asset, AssetTotals { cached, changed }) in &mut self.0 {
            for total in changed.drain(..) {
                let cached = cached.get_mut(&total).expect("a changed total stays cached");
                cached.has_changed = false;
                rows.push((total_key(asset, &total), (cached.sum != 0).then(|| encode(&cached.sum).into())));
            }
        }
    }

    /// Call it only when every row that was taken is on the disk.
    pub fn shrink(&mut self) {
        for (_, totals) in self.0.iter_mut().filter(|(_, totals)| totals.cached.len() > CACHED_MAX) {
            totals.cached.retain(|_, cached| cached.has_changed);
        }
    }
}
