//! The size of each piece, a byte that chooses escapes, a target's credential, a NUL, and its upstream's reply.

use tollmesh_core::targets::{Redactor, SECRET_BYTES_MIN, is_searchable_type};

use crate::fixtures::parts;

fn escaped(secret: &str, choices: u8) -> String {
    let one = |(place, byte): (usize, u8)| match choices.rotate_left(2 * place as u32) & 3 {
        0 => char::from(byte).to_string(),
        1 => format!("%{byte:02X}"),
        2 => format!("\\u{byte:04x}"),
        _ => format!("&#{byte};"),
    };
    secret.bytes().enumerate().map(one).collect()
}

pub fn check(input: &[u8]) {
    let [size, choices, rest @ ..] = input else { return };
    let [secret, reply] = parts(rest);
    is_searchable_type(reply);
    let is_credential =
        (SECRET_BYTES_MIN..=64).contains(&secret.len()) && secret.iter().all(u8::is_ascii_graphic);
    let Some(secret) = str::from_utf8(secret).ok().filter(|_| is_credential) else { return };

    let (redactor, hidden) = (Redactor::new([secret]), escaped(secret, *choices));
    let (before, after) = reply.split_at(reply.len() / 2);
    let body = [before, hidden.as_bytes(), after].concat();
    let mut whole = body.clone();
    redactor.mask(&mut whole);
    assert!(whole[before.len()..][..hidden.len()].iter().all(|byte| *byte == b'*'), "any spelling is masked");
    assert!(whole.iter().zip(&body).all(|(shown, sent)| shown == sent || *shown == b'*'));
    assert!(secret.contains('*') || !redactor.is_found_in(&whole), "no copy is left");

    let mut stream = redactor.stream();
    let mut passed: Vec<u8> =
        body.chunks(usize::from(*size) + 1).flat_map(|piece| stream.push(piece)).collect();
    passed.extend(stream.finish());
    assert_eq!(passed, whole, "timing changes nothing");
}
