//! The sum of a wallet's payments, in a file. It outlives a process, and several can share it.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;

use serde::Deserialize;
use serde_json::json;
use tollmesh_core::money::Usd;
use tollmesh_program::private_file;

use super::error::Error;

const FORMAT: u32 = 1;

/// The file is made by the first payment, and removing it starts the count again.
#[derive(Clone, Debug)]
pub struct SpendingFile(PathBuf);

#[derive(Deserialize)]
struct Stored {
    format: u32,
    spent_usd: Usd,
}

impl SpendingFile {
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }

    /// A file that cannot be read is an error, and never counts as nothing spent.
    pub fn total(&self) -> Result<Usd, Error> {
        let text = match fs::read_to_string(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Usd::ZERO),
            read => read.map_err(|error| self.fault(error))?,
        };
        match serde_json::from_str(text.trim_start_matches('\u{feff}')).map_err(|error| self.fault(error))? {
            Stored { format: FORMAT, spent_usd } => Ok(spent_usd),
            Stored { format, .. } => {
                Err(self.fault(format!("its format is {format}, and this version reads {FORMAT}")))
            }
        }
    }

    /// Changes the total under the file's lock. It blocks until the new total is on disk.
    pub(super) fn change(&self, change: impl FnOnce(Usd) -> Usd) -> Result<(), Error> {
        let _lock = self.lock().map_err(|error| self.fault(error))?;
        let old = self.total()?;
        match change(old) {
            new if new == old => Ok(()),
            new => self.replace(new).map_err(|error| self.fault(error)),
        }
    }

    fn lock(&self) -> io::Result<File> {
        let lock = private_file::lock_file(&self.0)?;
        lock.lock().map(|()| lock)
    }

    fn replace(&self, total: Usd) -> io::Result<()> {
        private_file::replace(&self.0, &json!({"format": FORMAT, "spent_usd": total.to_string()}).to_string())
    }

    fn fault(&self, why: impl std::fmt::Display) -> Error {
        Error::CannotPay(format!("the record of spending, {}, cannot be used: {why}", self.0.display()))
    }
}
