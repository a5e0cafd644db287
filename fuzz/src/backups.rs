//! Two bytes that choose a place to damage, and then the one item of a journal's backup.

use std::io::Cursor;

use tollmesh_store::backend::read_backup;
use xxhash_rust::xxh3::xxh3_64;

const HEAD: &[u8] = b"Tollmesh journal backup, format 2\n";

fn backup_of(item: &[u8]) -> Vec<u8> {
    let [length, end, checksum] = [item.len() as u64, 0, xxh3_64(item)].map(u64::to_be_bytes);
    [HEAD, &length, item, &end, &checksum].concat()
}

/// Whether it was read to its end, and each item that was taken, encoded again.
fn read(file: &[u8]) -> (bool, Vec<Vec<u8>>) {
    let mut items = Vec::new();
    let outcome = read_backup(Cursor::new(file), &mut |item| {
        items.push(postcard::to_stdvec(&item).unwrap());
        Ok(())
    });
    (outcome.is_ok(), items)
}

pub fn check(input: &[u8]) {
    drop(read(&[HEAD, input].concat()));
    let [high, low, item @ ..] = input else { return };
    let mut file = backup_of(item);
    if let (true, items) = read(&file)
        && let [again] = &items[..]
    {
        assert_eq!(
            read(&backup_of(again)),
            (true, items.clone()),
            "a backup of a restored journal is the same"
        );
    }

    let place = HEAD.len() + usize::from(u16::from_be_bytes([*high, *low])) % (file.len() - HEAD.len());
    if !item.is_empty() {
        assert_eq!(read(&file[..place]), (false, Vec::new()), "nothing is taken from a short backup");
        file[place] ^= 1 << (low % 8);
        assert_eq!(read(&file), (false, Vec::new()), "nothing is taken from a damaged backup");
    }
}
