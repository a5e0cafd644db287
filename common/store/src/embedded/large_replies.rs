//! The large replies in an embedded store, by payer, so that the largest holder's can be evicted first.
//!
//! Each has a row in [`Table::LargeReplies`], under its reply's own key, from which this index is built at a start.

use bytes::Bytes;
use tollmesh_core::digest::FastMap;
use tollmesh_core::run::{FundingSource, StoredRun};
use tollmesh_core::shares::{CallerId, Shares, share_of};

use super::disk::{Order, ReadDisk, Row};
use super::rows::{Table, reply_run, reply_size};
use crate::backend::EVICTED_FIRST_BYTES;
use crate::error::JournalError;

#[derive(Default)]
pub(super) struct LargeReplies {
    /// Each reply's key, with its run's id as its ticket.
    shares: Shares<Vec<u8>>,
    payers: FastMap<u64, CallerId>,
}

fn index_key(reply_key: &[u8]) -> Vec<u8> {
    Table::LargeReplies.key(&[&reply_key[1..]])
}

impl LargeReplies {
    pub fn load(disk: &dyn ReadDisk) -> Result<Self, JournalError> {
        let mut replies = Self::default();
        disk.scan(Table::LargeReplies.range(&[]), Order::Ascending, &mut |key, payer| {
            replies.index(Table::Replies.key(&[&key[1..]]), reply_run(key)?, reply_size(key)?, &payer);
            Ok(true)
        })?;
        Ok(replies)
    }

    fn index(&mut self, reply_key: Vec<u8>, run: u64, size: u64, payer: &[u8]) {
        let caller = CallerId::of(payer);
        if self.payers.insert(run, caller).is_none() {
            self.shares.add(caller, None, size);
            self.shares.list(caller, run, size, reply_key);
        }
    }

    /// Returns the row to write, if the reply is a large one.
    pub fn add(&mut self, run: &StoredRun, reply_key: &[u8]) -> Option<Row> {
        if run.reply_bytes < EVICTED_FIRST_BYTES {
            return None;
        }
        let payer = match &run.run.funds {
            FundingSource::Payment(bound) => Bytes::from(bound.payment.payer.address.clone()),
            FundingSource::Balance(id) | FundingSource::LimitedKey { balance: id, .. } => {
                Bytes::from(id.0.to_be_bytes().to_vec())
            }
            FundingSource::Channel(channel) => Bytes::from(channel.number.0.to_be_bytes().to_vec()),
        };
        self.index(reply_key.to_vec(), run.id.0, run.reply_bytes.into(), &payer);
        Some((index_key(reply_key), Some(payer)))
    }

    /// Returns the row to delete, if the reply was a large one.
    pub fn remove(&mut self, reply_key: &[u8]) -> Option<Row> {
        let run = reply_run(reply_key).ok()?;
        self.shares.remove(self.payers.remove(&run)?, run).map(|key| (index_key(&key), None))
    }

    /// The keys of the replies to drop so that `newest`'s payer is within its share of `limit`.
    pub fn over_share(&self, newest: &[u8], limit: u64) -> Vec<Vec<u8>> {
        let Some(&payer) = reply_run(newest).ok().and_then(|run| self.payers.get(&run)) else {
            return Vec::new();
        };
        let excess = self.shares.held_by(payer).saturating_sub(share_of(limit));
        self.keys(self.shares.victims_among([payer], excess, |_, _, key| key != newest).0)
    }

    /// The keys of the replies to drop so that `excess` bytes are freed, as far as large replies can do that.
    pub fn over_limit(&self, excess: u64) -> Vec<Vec<u8>> {
        self.keys(self.shares.victims(excess, |_, _, _| true).0)
    }

    fn keys(&self, victims: Vec<(CallerId, u64)>) -> Vec<Vec<u8>> {
        victims.into_iter().filter_map(|(payer, run)| self.shares.get(payer, run).cloned()).collect()
    }
}
