use std::collections::VecDeque;

use rand::prelude::IndexedRandom;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::frame::{self, Opcode, code};
use super::{FRAME_BYTES_MIN, Meter, Reader, Stop};

const PING: [u8; 8] = *b"own ping";
type Message = (Opcode, Vec<u8>);

fn unfinished(mut frame: Vec<u8>) -> Vec<u8> {
    frame[0] &= 0x7F;
    frame
}

/// A peer with a script of random messages, and what has been passed of it.
struct Peer {
    reader: Reader,
    wire: Vec<u8>,
    read: usize,
    /// In the order in which they become whole, each with what it takes from a meter.
    expected: VecDeque<(Message, u64)>,
}

fn metered(payload: &[u8]) -> u64 {
    (payload.len() as u64).max(FRAME_BYTES_MIN)
}

impl Peer {
    fn new(is_client: bool, rng: &mut StdRng) -> Self {
        let (mut wire, mut expected) = (Vec::new(), VecDeque::new());
        let mut reader = Reader::new(is_client, 1 << 20, PING);
        let write = |opcode, payload: &[u8], rng: &mut StdRng| {
            frame::write(opcode, payload, is_client.then(|| rng.random()))
        };
        for _ in 0..rng.random_range(0..8) {
            let sizes = [0, 1, 125, 126, rng.random_range(0..400), rng.random_range(0..400)];
            let size = if rng.random_ratio(1, 100) { 65_536 } else { *sizes.choose(rng).unwrap() };
            let mut payload = vec![0; size];
            rng.fill(&mut payload[..size.min(400)]);
            let (mut opcode, mut rest, mut cost) = (Opcode::Binary, &payload[..], 0);
            while rng.random_ratio(2, 5) {
                let fragment = rest.split_off(..rng.random_range(0..=rest.len())).unwrap();
                wire.extend(unfinished(write(opcode, fragment, rng)));
                (opcode, cost) = (Opcode::Continuation, cost + metered(fragment));
                if rng.random_ratio(1, 3) {
                    let control = *[Opcode::Ping, Opcode::Pong].choose(rng).unwrap();
                    let payload = vec![7; rng.random_range(0..=125)];
                    wire.extend(write(control, &payload, rng));
                    wire.extend(write(Opcode::Pong, &reader.ping(), rng));
                    expected.push_back(((control, payload.clone()), metered(&payload)));
                }
            }
            wire.extend(write(opcode, rest, rng));
            cost += metered(rest);
            expected.push_back(((Opcode::Binary, payload), cost));
        }
        Self { reader, wire, read: 0, expected }
    }

    /// Reads some more, checks what is passed against the script, and adds its size to `delivered`.
    fn step(&mut self, rng: &mut StdRng, meter: &mut Meter, delivered: &mut u64) -> Result<(), Stop> {
        let most = *[1, 16, 300, 100_000].choose(rng).unwrap();
        let end = self.wire.len().min(self.read + rng.random_range(1..=most));
        let mut input = &self.wire[self.read..end];
        loop {
            let next = self.reader.next(&mut input, meter);
            self.read = end - input.len();
            let Some(passed) = next? else { return Ok(()) };
            let mut frames = &passed[..];
            while !frames.is_empty() {
                let message = frame::take_message(&mut frames).expect("only whole messages are passed");
                let (expected, cost) = self.expected.pop_front().unwrap();
                assert_eq!(message, expected);
                *delivered += cost;
            }
        }
    }

    fn is_done(&self) -> bool {
        self.read == self.wire.len() && !self.reader.is_stalled()
    }
}

fn cost_of(peers: &[Peer]) -> u64 {
    peers.iter().flat_map(|peer| &peer.expected).map(|(_, cost)| cost).sum()
}

#[test]
fn a_reader_that_the_meter_stopped_goes_on_where_it_was_once_it_has_what_it_wanted() {
    let mut stalls = 0;
    for seed in 0..1000 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut peers = [Peer::new(true, rng), Peer::new(false, rng)];
        let (sent, mut meter, mut delivered) = (cost_of(&peers), Meter::new(0), 0);
        while !peers.iter().all(Peer::is_done) {
            if let Err(stop) = peers[rng.random_range(0..2)].step(rng, &mut meter, &mut delivered) {
                assert_eq!(stop, Stop::OutOfData, "seed {seed}");
                let wanted = meter.take_wanted().unwrap();
                meter.allow(meter.used() + wanted);
                stalls += 1;
            }
        }
        assert_eq!((delivered, meter.used(), cost_of(&peers)), (sent, sent, 0), "seed {seed}");
    }
    assert!(stalls > 1000);
}

#[test]
fn the_bytes_delivered_never_exceed_the_bytes_bought_under_any_sizes_fragments_and_timing() {
    let mut endings = [0; 2];
    for seed in 0..3000 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut peers = [Peer::new(true, rng), Peer::new(false, rng)];
        let sent = cost_of(&peers);
        let bought = *[sent, sent.saturating_sub(1), rng.random_range(0..=2 * sent)].choose(rng).unwrap();
        let (mut meter, mut delivered, mut result) = (Meter::new(bought), 0, Ok(()));
        while result.is_ok() && peers.iter().any(|peer| peer.read < peer.wire.len()) {
            result = peers[rng.random_range(0..2)].step(rng, &mut meter, &mut delivered);
            assert!(delivered <= bought && delivered == meter.used(), "seed {seed}");
        }
        if sent <= bought {
            assert_eq!((result, delivered), (Ok(()), sent), "seed {seed}: all that was bought is delivered");
            assert!(peers.iter().all(|peer| peer.expected.is_empty() && peer.reader.held() == 0));
        } else {
            assert_eq!(result, Err(Stop::OutOfData), "seed {seed}");
        }
        endings[usize::from(result.is_ok())] += 1;
    }
    assert!(endings.iter().all(|count| *count > 1000), "{endings:?}");
}

/// What is passed of a server's bytes, under a limit of 200 a message.
fn read(mut input: &[u8]) -> (Vec<u8>, Result<(), Stop>) {
    let (mut reader, mut meter, mut passed) = (Reader::new(false, 200, PING), Meter::new(10_000), Vec::new());
    loop {
        match reader.next(&mut input, &mut meter) {
            Ok(Some(frames)) => passed.extend_from_slice(&frames),
            end => return (passed, end.map(drop)),
        }
    }
}

#[test]
fn a_violation_gets_its_code_once_what_came_before_it_is_passed() {
    let endless = [b"\x01\x00".to_vec(), vec![0; 1000]].concat();
    for (bytes, expected) in [
        (&b"\xC1\x00"[..], code::PROTOCOL_ERROR),
        (b"\x83\x00", code::PROTOCOL_ERROR),
        (b"\x81\x80mask", code::PROTOCOL_ERROR),
        (b"\x09\x00", code::PROTOCOL_ERROR),
        (b"\x89\x7E\x00\x7E", code::PROTOCOL_ERROR),
        (b"\x80\x00", code::PROTOCOL_ERROR),
        (b"\x01\x00\x81\x00", code::PROTOCOL_ERROR),
        (b"\x82\x7F\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF", code::PROTOCOL_ERROR),
        (b"\x88\x01x", code::PROTOCOL_ERROR),
        (b"\x88\x02\x03\xEE", code::PROTOCOL_ERROR),
        (b"\x88\x03\x03\xE8\xFF", code::NOT_UTF8),
        (b"\x82\x7E\x00\xC9", code::TOO_LARGE),
        (&endless, code::TOO_LARGE),
    ] {
        let (passed, end) = read(&[b"\x81\x02hi", bytes].concat());
        assert_eq!(passed, b"\x81\x02hi");
        assert!(matches!(end, Err(Stop::Violation(code, _)) if code == expected), "{bytes:?}: {end:?}");
    }
}

#[test]
fn fragments_pass_unchanged_and_nothing_passes_after_a_close() {
    let wire = b"\x01\x01a\x00\x00\x80\x01b\x88\x02\x0F\xA0";
    assert_eq!(read(&[wire, &b"\x81\x01c\xFF"[..]].concat()), (wire.to_vec(), Ok(())));
}

#[test]
fn any_bytes_pass_as_whole_messages_or_not_at_all() {
    let likely = [0x00, 0x00, 0x01, 0x02, 0x7E, 0x7F, 0x80, 0x81, 0x82, 0x88, 0x89, 0x8A, 0xFF];
    let rng = &mut StdRng::seed_from_u64(1);
    let mut messages = 0;
    for _ in 0..30_000 {
        let wire: Vec<u8> = (0..rng.random_range(0..24)).map(|_| *likely.choose(rng).unwrap()).collect();
        let (passed, _) = read(&wire);
        let mut frames = &passed[..];
        while !frames.is_empty() {
            assert!(frame::take_message(&mut frames).is_some(), "{wire:?}");
            messages += 1;
        }
    }
    assert!(messages > 1000);
}

#[test]
fn reserved_bits_pass_only_on_the_data_frames_of_an_extension() {
    let (mut reader, mut meter) = (Reader::new(false, 200, PING), Meter::new(1000));
    reader.allow_extensions();
    let mut input = &b"\xC1\x02hi\xC9\x00"[..];
    assert_eq!(reader.next(&mut input, &mut meter).unwrap().as_deref(), Some(&b"\xC1\x02hi"[..]));
    assert!(matches!(reader.next(&mut input, &mut meter), Err(Stop::Violation(code::PROTOCOL_ERROR, _))));
}

#[test]
fn a_pong_that_no_ping_of_ours_asked_for_is_metered() {
    let (mut reader, mut meter) = (Reader::new(false, 200, PING), Meter::new(1000));
    let wire = frame::write(Opcode::Pong, &reader.ping(), None).repeat(3);
    let mut input = &wire[..];
    while reader.next(&mut input, &mut meter).unwrap().is_some() {}
    assert_eq!(meter.used(), 2 * FRAME_BYTES_MIN);
}

#[test]
fn a_message_is_edited_whole_whatever_its_fragments() {
    let mut frames = b"\x81\x02ab\x01\x01c\x00\x00\x80\x02de\x89\x02fg".to_vec();
    frame::edit_messages(&mut frames, <[u8]>::reverse);
    assert_eq!(frames, b"\x81\x02ba\x01\x01e\x00\x00\x80\x02dc\x89\x02gf");
}
