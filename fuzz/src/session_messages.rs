//! Three bytes of settings, and then all that a session's peer sends.

use tollmesh_core::guard::Guard;
use tollmesh_core::request::Fields;
use tollmesh_core::session::{Meter, Reader, frame};

/// What is passed on, the bytes metered, and whether the session goes on.
fn read(stream: &[u8], piece: usize, is_client: bool, bought: u64) -> (Vec<u8>, u64, bool) {
    let (mut reader, mut meter, mut passed) =
        (Reader::new(is_client, 1000, [7; 8]), Meter::new(bought), Vec::new());
    for mut input in stream.chunks(piece) {
        loop {
            match reader.next(&mut input, &mut meter) {
                Ok(Some(frames)) => passed.extend_from_slice(&frames),
                Ok(None) => break,
                Err(_) => return (passed, meter.used(), false),
            }
        }
    }
    (passed, meter.used(), true)
}

pub fn check(input: &[u8]) {
    let [side, piece, bought, stream @ ..] = input else { return };
    let (is_client, bought) = (side % 2 == 0, u64::from(*bought) * 8);
    let whole = read(stream, usize::MAX, is_client, bought);
    assert_eq!(read(stream, usize::from(*piece) + 1, is_client, bought), whole, "timing changes nothing");

    let (mut frames, mut delivered) = (&whole.0[..], 0);
    while let Some((opcode, payload)) = frame::take_message(&mut frames) {
        if matches!(opcode, frame::Opcode::Text | frame::Opcode::Binary) {
            delivered += payload.len() as u64;
            drop(Fields::parse(&payload, 128).and_then(|fields| fields.job("url", Guard::default())));
        }
    }
    assert!(frames.is_empty() && delivered <= whole.1 && whole.1 <= bought);
}
