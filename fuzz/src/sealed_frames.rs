//! The size of each piece, and then all that a coordinator sends down a sealed connection.

use bytes::Bytes;
use tollmesh_core::run::RunId;
use tollmesh_link::{SealedFrame, SealedReader, sealed_frames};

/// Each job with the place at which it begins, the ciphertext, and whether all was well formed.
fn read(stream: &[u8], piece_size: usize) -> (Vec<(usize, RunId)>, Vec<u8>, bool) {
    let (mut reader, mut jobs, mut ciphertext) = (SealedReader::default(), Vec::new(), Vec::new());
    for mut piece in stream.chunks(piece_size).map(Bytes::copy_from_slice) {
        loop {
            match reader.read(&mut piece) {
                Ok(Some(SealedFrame::Job(run))) => jobs.push((ciphertext.len(), run)),
                Ok(Some(SealedFrame::Ciphertext(bytes))) => ciphertext.extend_from_slice(&bytes),
                Ok(None) => break,
                Err(_) => return (jobs, ciphertext, false),
            }
        }
        assert!(piece.is_empty(), "nothing is left unread");
    }
    (jobs, ciphertext, true)
}

pub fn check(input: &[u8]) {
    let Some((&size, stream)) = input.split_first() else { return };
    let piece_size = usize::from(size) + 1;
    assert_eq!(read(stream, piece_size), read(stream, usize::MAX), "timing changes nothing");

    let run = RunId(stream.len() as u64);
    let written = [sealed_frames(&[], stream), sealed_frames(&[run], stream)].concat();
    let expected = (vec![(stream.len(), run)], stream.repeat(2), true);
    assert_eq!(read(&written, piece_size), expected, "no ciphertext is taken for a frame");
}
