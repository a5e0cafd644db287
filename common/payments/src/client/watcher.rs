//! Handing a successful reply to its caller as it arrives, each byte once.
//!
//! A call that is repeated gets its reply from the first byte again, and a read may have run again meanwhile. So the
//! repeat is joined on only if it begins with the very bytes that were handed over.

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, HeaderValue, StatusCode};
use reqwest::Response;
use sha2::{Digest as _, Sha256};
use tokio::sync::{Mutex, mpsc};

/// A piece of a streamed reply: its head, and then its body's bytes.
#[derive(Clone, Debug)]
pub enum Part {
    Head { status: StatusCode, headers: HeaderMap },
    Data(Bytes),
}

type Callback = Box<dyn FnMut(&[u8]) + Send>;

pub(super) enum Sink {
    /// The reply keeps its body too.
    Callback(parking_lot::Mutex<Callback>),
    Channel(mpsc::Sender<Part>),
}

pub(super) enum ReadError {
    Transport(reqwest::Error),
    TooLarge,
    /// A repeat does not continue what was handed over.
    Changed,
}

pub(super) struct Watcher {
    sink: Sink,
    delivered: Mutex<Delivered>,
}

#[derive(Default)]
struct Delivered {
    has_head: bool,
    stated_length: Option<HeaderValue>,
    bytes: Checksum,
}

#[derive(Clone, Default)]
struct Checksum {
    length: u64,
    digest: Sha256,
}

impl Checksum {
    fn add(&mut self, bytes: &[u8]) {
        self.length += bytes.len() as u64;
        self.digest.update(bytes);
    }

    /// Takes in the next `piece` of an attempt that has come as far as `repeat`, and returns its new part. `None` if the
    /// attempt differs from the earlier ones.
    fn new_part(&mut self, repeat: &mut Self, mut piece: Bytes) -> Option<Bytes> {
        let behind = usize::try_from(self.length - repeat.length).unwrap_or(usize::MAX);
        if behind > 0 {
            repeat.add(&piece.split_to(behind.min(piece.len())));
            if repeat.length == self.length
                && repeat.digest.clone().finalize() != self.digest.clone().finalize()
            {
                return None;
            }
        }
        self.add(&piece);
        repeat.length += piece.len() as u64;
        Some(piece)
    }
}

impl Watcher {
    pub fn new(sink: Sink) -> Self {
        Self { sink, delivered: Mutex::default() }
    }

    pub fn is_abandoned(&self) -> bool {
        matches!(&self.sink, Sink::Channel(parts) if parts.is_closed())
    }

    /// Returns the body if it is kept. It ends early, and well, if the receiver leaves.
    pub async fn read(&self, response: &mut Response, kept_max: usize) -> Result<Vec<u8>, ReadError> {
        match &self.sink {
            Sink::Callback(_) => self.hand_over(response, kept_max).await,
            Sink::Channel(parts) => tokio::select! {
                read = self.hand_over(response, kept_max) => read,
                () = parts.closed() => Ok(Vec::new()),
            },
        }
    }

    async fn hand_over(&self, response: &mut Response, kept_max: usize) -> Result<Vec<u8>, ReadError> {
        let (mut delivered, mut attempt, mut kept) =
            (self.delivered.lock().await, Checksum::default(), Vec::new());
        let length = response.headers().get(CONTENT_LENGTH).cloned();
        if !delivered.has_head {
            (delivered.has_head, delivered.stated_length) = (true, length);
            if let Sink::Channel(parts) = &self.sink {
                let _ = parts
                    .send(Part::Head { status: response.status(), headers: response.headers().clone() })
                    .await;
            }
        } else if delivered.stated_length.is_some() && delivered.stated_length != length {
            return Err(ReadError::Changed);
        }
        while let Some(piece) = response.chunk().await.map_err(ReadError::Transport)? {
            let new = delivered.bytes.new_part(&mut attempt, piece.clone()).ok_or(ReadError::Changed)?;
            match &self.sink {
                Sink::Callback(_) if kept.len() + piece.len() > kept_max => {
                    return Err(ReadError::TooLarge);
                }
                Sink::Callback(show) => {
                    kept.extend_from_slice(&piece);
                    if !new.is_empty() {
                        show.lock()(&new);
                    }
                }
                Sink::Channel(_) if new.is_empty() => {}
                Sink::Channel(parts) => drop(parts.send(Part::Data(new)).await),
            }
        }
        if attempt.length < delivered.bytes.length { Err(ReadError::Changed) } else { Ok(kept) }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng as _, SeedableRng as _};

    use super::*;

    /// Feeds `body` in random pieces, as one attempt.
    fn attempt(checksum: &mut Checksum, body: &[u8], out: &mut Vec<u8>, random: &mut StdRng) -> Option<()> {
        let (mut repeat, mut rest) = (Checksum::default(), Bytes::copy_from_slice(body));
        while !rest.is_empty() {
            let piece = rest.split_to(random.random_range(0..=rest.len()));
            out.extend(checksum.new_part(&mut repeat, piece)?);
        }
        Some(())
    }

    #[test]
    fn repeats_give_each_byte_once_and_a_changed_repeat_gives_none() {
        for seed in 0..500 {
            let random = &mut StdRng::seed_from_u64(seed);
            let body: Vec<u8> = (0..random.random_range(1..200)).map(|_| random.random()).collect();
            let (mut checksum, mut out) = (Checksum::default(), Vec::new());
            for _ in 0..3 {
                let cut = random.random_range(1..=body.len());
                attempt(&mut checksum, &body[..cut], &mut out, random).unwrap();
            }
            let (mut changed, before) = (body.clone(), out.len());
            changed[random.random_range(0..before)] ^= 1;
            assert_eq!(
                (attempt(&mut checksum, &changed, &mut out, random), out.len()),
                (None, before),
                "{seed}"
            );
            attempt(&mut checksum, &body, &mut out, random).unwrap();
            assert_eq!(out, body, "seed {seed}");
        }
    }
}
