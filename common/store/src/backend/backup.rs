//! A backup file: a line that names its format, each [`Item`] after its length, a length of 0, and a checksum.

use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Seek, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use xxhash_rust::xxh3::Xxh3;

use super::item::{Item, Source};
use crate::codec::{decode, encode};
use crate::error::JournalError;

const MAGIC: &[u8] = b"Tollmesh journal backup, format ";
const FORMAT: [u8; 2] = *b"2\n";

pub(crate) fn write_backup(path: &Path, source: Source<'_>) -> Result<(), JournalError> {
    // A backup whose command was interrupted may still be writing to the old file.
    let _ = std::fs::remove_file(path);
    let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    let (mut file, mut checksum) = (BufWriter::new(file), Xxh3::new());
    file.write_all(&[MAGIC, &FORMAT].concat())?;
    source(&mut |item| {
        let bytes = encode(&item);
        checksum.update(&bytes);
        file.write_all(&(bytes.len() as u64).to_be_bytes())?;
        Ok(file.write_all(&bytes)?)
    })?;
    file.write_all(&[0, checksum.digest()].map(u64::to_be_bytes).concat())?;
    Ok(file.into_inner().map_err(JournalError::io)?.sync_all()?)
}

/// False for a backup of format 1, and for any other file.
pub(crate) fn is_backup(path: &Path) -> Result<bool, JournalError> {
    let mut start = Vec::new();
    File::open(path)?.take(MAGIC.len() as u64).read_to_end(&mut start)?;
    Ok(start == MAGIC)
}

/// The whole file is checked before the first item is taken.
pub fn read_backup(
    file: impl Read + Seek,
    take: &mut dyn FnMut(Item) -> Result<(), JournalError>,
) -> Result<(), JournalError> {
    let mut file = BufReader::new(file);
    read_items(&mut file, &mut |_| Ok(()))?;
    file.rewind()?;
    read_items(&mut file, &mut |bytes| take(decode("the backup", bytes)?))
}

fn read_items(
    file: &mut impl Read,
    take: &mut dyn FnMut(&[u8]) -> Result<(), JournalError>,
) -> Result<(), JournalError> {
    let mut checksum = Xxh3::new();
    let mut read = |length: u64| {
        let mut bytes = Vec::new();
        match file.by_ref().take(length).read_to_end(&mut bytes)? as u64 == length {
            true => Ok(bytes),
            false => Err(JournalError::Damaged("the backup is cut short".into())),
        }
    };
    if !read((MAGIC.len() + FORMAT.len()) as u64)?.ends_with(&FORMAT) {
        return Err(JournalError::Refused("the backup has a newer format: use a newer Tollmesh".into()));
    }
    let number = |bytes: Vec<u8>| u64::from_be_bytes(bytes.try_into().expect("8 bytes were read"));
    while let length @ 1.. = number(read(8)?) {
        let bytes = read(length)?;
        checksum.update(&bytes);
        take(&bytes)?;
    }
    match number(read(8)?) == checksum.digest() {
        true => Ok(()),
        false => Err(JournalError::Damaged("the backup fails its checksum".into())),
    }
}
