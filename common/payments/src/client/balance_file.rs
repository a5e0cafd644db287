//! The file in which a client keeps the key of a balance that it bought for itself.
//!
//! A payment for that balance is written here before it is sent. So after a crash at any point, the same payment can be
//! sent again, and fetches the key.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tollmesh_core::time::Timestamp;
use tollmesh_program::private_file;

use super::error::Error;

const FORMAT: u32 = 1;
const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(25);

#[derive(Default, Serialize, Deserialize)]
pub(super) struct BalanceRecord {
    format: u32,
    pub key: Option<String>,
    pub deposit: Option<SignedDeposit>,
}

/// A purchase, or with a key a top-up, that has had no answer yet.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SignedDeposit {
    pub usd: String,
    pub idempotency_key: String,
    pub header: String,
    pub payment: String,
}

/// Other processes wait while this exists.
pub(super) struct BalanceFile {
    path: PathBuf,
    pub record: BalanceRecord,
    _lock: File,
}

fn fault(path: &Path, why: impl std::fmt::Display) -> Error {
    Error::CannotPay(format!("the balance's file, {}, cannot be used: {why}", path.display()))
}

impl BalanceFile {
    /// A file that cannot be read is an error, and is never replaced, since it may hold the only key to money.
    pub async fn open(path: &Path) -> Result<Self, Error> {
        let lock = private_file::lock_file(path).map_err(|error| fault(path, error))?;
        loop {
            match lock.try_lock() {
                Ok(()) => break,
                Err(TryLockError::WouldBlock) => tokio::time::sleep(LOCK_POLL_INTERVAL).await,
                Err(error) => return Err(fault(path, error)),
            }
        }
        let record = match fs::read_to_string(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                BalanceRecord { format: FORMAT, ..Default::default() }
            }
            // The parser's own words could quote the key.
            read => {
                serde_json::from_str(read.map_err(|error| fault(path, error))?.trim_start_matches('\u{feff}'))
                    .map_err(|error| fault(path, format!("it is damaged at column {}", error.column())))?
            }
        };
        if record.format != FORMAT {
            return Err(fault(
                path,
                format!("its format is {}, and this version reads {FORMAT}", record.format),
            ));
        }
        Ok(Self { path: path.to_owned(), record, _lock: lock })
    }

    /// Returns once the record is on disk.
    pub fn save(&self) -> Result<(), Error> {
        self.write(&self.path)
    }

    /// Starts afresh. The old record stays in a file beside this one, whose name is returned.
    pub fn set_aside(&mut self) -> Result<PathBuf, Error> {
        let aside = self.path.with_added_extension(format!("{}.old", Timestamp::now().millis()));
        self.write(&aside)?;
        (self.record.key, self.record.deposit) = (None, None);
        self.save().map(|()| aside)
    }

    fn write(&self, path: &Path) -> Result<(), Error> {
        private_file::replace(path, &crate::wire::to_json(&self.record)).map_err(|error| fault(path, error))
    }

    pub fn damaged(&self) -> Error {
        fault(&self.path, "it is damaged")
    }
}
