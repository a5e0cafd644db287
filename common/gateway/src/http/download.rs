//! The bodies of responses that carry a large reply. All who read one reply at the same time share one copy.

use std::ops::Range;
use std::sync::{Arc, Weak};

use axum::body::Body;
use bytes::Bytes;
use futures_util::stream;
use parking_lot::Mutex;
use tollmesh_core::digest::FastMap;
use tollmesh_core::reply::Reply;
use tollmesh_core::shares::CallerId;
use tollmesh_engine::{Broken, MemoryBudget, OutgoingBody, SMALL_REPLY_BYTES};

/// The addresses of a reply and of its bytes. The entry's weak reference keeps the first from being used again.
type Key = (usize, usize);
type Entry = (Weak<Reply>, Weak<OutgoingBody>);

pub(crate) struct Downloads {
    budget: Arc<MemoryBudget>,
    open: Mutex<FastMap<Key, Entry>>,
}

enum Part {
    Own(Bytes),
    Shared(Range<usize>),
}

impl Downloads {
    pub fn new(budget: Arc<MemoryBudget>) -> Self {
        Self { budget, open: Mutex::default() }
    }

    /// The body that is made of `pieces`, which may be slices of `source`, a part of `reply`. It states no length.
    ///
    /// `None` if `source` is so small that the connection's buffers may hold it.
    pub fn body(
        &self,
        reply: &Arc<Reply>,
        source: &Bytes,
        pieces: &[Bytes],
        caller: CallerId,
    ) -> Option<Body> {
        if source.len() <= SMALL_REPLY_BYTES {
            return None;
        }
        let part = |piece: &Bytes| match piece.as_ptr().addr().checked_sub(source.as_ptr().addr()) {
            Some(start) if start < source.len() => Part::Shared(start..start + piece.len()),
            _ => Part::Own(piece.clone()),
        };
        let parts: Vec<Part> = pieces.iter().rev().map(part).collect();
        let state = (self.share(reply, source, caller), parts);
        Some(Body::from_stream(stream::try_unfold(state, async |(shared, mut parts)| {
            let piece = match parts.pop() {
                None => return Ok::<_, Broken>(None),
                Some(Part::Own(piece)) => piece,
                Some(Part::Shared(range)) => {
                    let piece = shared.read(range.clone()).await.ok_or(Broken)?;
                    let rest = range.start + piece.len()..range.end;
                    parts.extend((!rest.is_empty()).then_some(Part::Shared(rest)));
                    piece
                }
            };
            Ok(Some((piece, (shared, parts))))
        })))
    }

    fn share(&self, reply: &Arc<Reply>, source: &Bytes, caller: CallerId) -> Arc<OutgoingBody> {
        let (key, mut open) = ((Arc::as_ptr(reply).addr(), source.as_ptr().addr()), self.open.lock());
        if let Some(body) = open.get(&key).and_then(|(_, body)| body.upgrade())
            && body.join(&self.budget, caller, source)
        {
            return body;
        }
        // Finished downloads are cleared whenever the map would grow, so open connections bound its size.
        if open.len() == open.capacity() {
            open.retain(|_, (_, body)| body.strong_count() > 0);
        }
        let body = OutgoingBody::new(&self.budget, caller, source.clone());
        open.insert(key, (Arc::downgrade(reply), Arc::downgrade(&body)));
        body
    }
}
