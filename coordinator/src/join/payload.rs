//! The payloads that a benchmarked node fetches. Each follows from its name and the journal's key, so any
//! coordinator can serve it, and no node can know it without fetching it.

use std::time::Duration;

use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{RngCore, SeedableRng};
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::time::Timestamp;

use crate::state::Coordinator;

const BYTES: usize = 16 * 1024;
const SERVED_FOR: Duration = Duration::from_secs(30);

impl Coordinator {
    /// 8 bytes of its end, 8 at random, and 16 that show it to be ours.
    pub(super) fn payload_name(&self) -> Digest {
        let mut name: [u8; 32] = rand::random();
        name[..8].copy_from_slice(&(Timestamp::now() + SERVED_FOR).millis().to_be_bytes());
        self.sealed(name)
    }

    fn sealed(&self, mut name: [u8; 32]) -> Digest {
        let seal = self.keyed("payload name", &name[..16]);
        name[16..].copy_from_slice(&seal[..16]);
        Digest(name)
    }

    fn keyed(&self, purpose: &'static str, message: &[u8]) -> [u8; 32] {
        Hasher::new(purpose).part(self.journal.server_key()).part(message).finish().0
    }

    pub(super) fn payload_of(&self, name: Digest) -> Bytes {
        let mut payload = vec![0; BYTES];
        StdRng::from_seed(self.keyed("payload", &name.0)).fill_bytes(&mut payload);
        payload.into()
    }

    pub(crate) fn payload(&self, name: &str) -> Option<Bytes> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(name, &mut bytes).ok()?;
        let ends = Timestamp::from_millis(u64::from_be_bytes(*bytes.first_chunk()?));
        (self.sealed(bytes).0 == bytes && Timestamp::now() < ends).then(|| self.payload_of(Digest(bytes)))
    }
}
