//! A session that passes frames between its client and one upstream WebSocket.

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tollmesh_core::session::{Meter, SessionsConfig};

use super::client_side::ClientSide;
use super::close::CloseCause;
use super::handshake::Socket;
use super::peer::{Peer, ReadError};
use crate::nodes::SessionNode;

pub(super) struct Relay {
    pub upstream: Peer,
    pub node: Option<Arc<dyn SessionNode>>,
    pub upstream_closed_first: bool,
}

impl Relay {
    pub fn new(socket: Socket, node: Option<Arc<dyn SessionNode>>, config: &SessionsConfig) -> Self {
        Self { upstream: Peer::new(socket, false, config), node, upstream_closed_first: false }
    }

    pub fn poll(&mut self, cx: &mut Context<'_>, side: &mut ClientSide) -> Poll<CloseCause> {
        let (ClientSide { client, meter, buffers }, upstream) = (side, &mut self.upstream);
        let (mut outward, mut inward) = (true, true);
        // A read each way in turn, so that a flood in one direction cannot starve the other.
        while outward || inward {
            outward = outward
                && match pump(cx, client, upstream, meter) {
                    Poll::Ready(Err(error)) => return Poll::Ready(CloseCause::of_client(error)),
                    pumped => pumped.is_ready(),
                };
            inward = inward
                && match pump(cx, upstream, client, meter) {
                    Poll::Ready(Err(error)) => return Poll::Ready(CloseCause::of_upstream(error)),
                    pumped => pumped.is_ready(),
                };
            self.upstream_closed_first |= upstream.reader.is_closed() && !client.reader.is_closed();
            if client.reader.is_closed() && upstream.reader.is_closed() {
                return Poll::Ready(CloseCause::Closed);
            }
            if !buffers.fit(client.held() + upstream.held()) {
                return Poll::Ready(CloseCause::OutOfMemory);
            }
        }
        Poll::Pending
    }
}

/// Reads no more from one side while the other has not taken all of the last read.
fn pump(
    cx: &mut Context<'_>,
    from: &mut Peer,
    to: &mut Peer,
    meter: &mut Meter,
) -> Poll<Result<(), ReadError>> {
    ready!(to.poll_drain(cx));
    let read = from.poll_read(cx, meter, |cx, frames| to.forward(cx, frames));
    to.is_finished |= from.reader.is_closed();
    read
}
