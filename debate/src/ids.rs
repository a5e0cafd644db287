//! Random identifiers, and fingerprints of text.

/// Returns a random UUID.
pub fn new_id() -> String {
    uuid::Builder::from_random_bytes(rand::random()).into_uuid().to_string()
}

/// Returns `BYTES` random bytes in hex. They are good enough to be a secret.
pub fn random_hex<const BYTES: usize>() -> String {
    hex::encode(rand::random::<[u8; BYTES]>())
}

/// Hashes `text`, so that a secret need not be stored and a caller's text can safely be part of a row's key.
/// Fingerprints are stored, so this function must never change.
pub fn fingerprint(text: &str) -> String {
    tollmesh_core::digest::Hasher::new("debate").part(text).finish().to_string()
}
