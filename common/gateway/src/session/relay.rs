//! A session that passes frames between its client and one upstream WebSocket.

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tollmesh_core::session::{Meter, SessionsConfig};

use super::SessionNode;
use super::ending::Ending;
use super::handshake::Socket;
use super::life::Near;
use super::peer::{Halt, Peer};

pub(super) struct Relay {
    pub upstream: Peer,
    pub node: Option<Arc<dyn SessionNode>>,
    pub upstream_closed_first: bool,
}

impl Relay {
    pub fn new(socket: Socket, node: Option<Arc<dyn SessionNode>>, config: &SessionsConfig) -> Self {
        Self { upstream: Peer::new(socket, false, config), node, upstream_closed_first: false }
    }

    pub fn poll(&mut self, cx: &mut Context<'_>, near: &mut Near) -> Poll<Ending> {
        let (Near { client, meter, buffers }, upstream) = (near, &mut self.upstream);
        let (mut outward, mut inward) = (true, true);
        // A read each way in turn, so that a flood in one direction cannot starve the other.
        while outward || inward {
            outward = outward
                && match pump(cx, client, upstream, meter) {
                    Poll::Ready(Err(halt)) => return Poll::Ready(Ending::of_client(halt)),
                    pumped => pumped.is_ready(),
                };
            inward = inward
                && match pump(cx, upstream, client, meter) {
                    Poll::Ready(Err(halt)) => return Poll::Ready(Ending::of_upstream(halt)),
                    pumped => pumped.is_ready(),
                };
            self.upstream_closed_first |= upstream.reader.is_closed() && !client.reader.is_closed();
            if client.reader.is_closed() && upstream.reader.is_closed() {
                return Poll::Ready(Ending::Closed);
            }
            if !buffers.fit(client.held() + upstream.held()) {
                return Poll::Ready(Ending::NoRoom);
            }
        }
        Poll::Pending
    }
}

/// Reads no more from one side while the other has not taken all of the last read.
fn pump(cx: &mut Context<'_>, from: &mut Peer, to: &mut Peer, meter: &mut Meter) -> Poll<Result<(), Halt>> {
    ready!(to.poll_drain(cx));
    let read = from.poll_read(cx, meter, |cx, frames| to.send(cx, frames));
    to.is_finished |= from.reader.is_closed();
    read
}
