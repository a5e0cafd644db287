//! A session that passes frames between its client and one upstream WebSocket.

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tollmesh_core::session::{Meter, SessionsConfig, frame};
use tollmesh_core::targets::{Redactor, Target};

use super::client_side::ClientSide;
use super::close::CloseCause;
use super::handshake::Socket;
use super::peer::{Peer, ReadError};
use crate::nodes::SessionNode;

pub(super) struct Relay {
    pub upstream: Peer,
    pub node: Option<Arc<dyn SessionNode>>,
    /// Present if the upstream is a target, whose credential must not come back.
    target: Option<Arc<Target>>,
}

impl Relay {
    pub fn new(
        socket: Socket,
        node: Option<Arc<dyn SessionNode>>,
        target: Option<Arc<Target>>,
        config: &SessionsConfig,
    ) -> Self {
        Self { upstream: Peer::new(socket, false, config), node, target }
    }

    pub fn poll(&mut self, cx: &mut Context<'_>, side: &mut ClientSide) -> Poll<CloseCause> {
        let (ClientSide { client, meter, buffers }, upstream) = (side, &mut self.upstream);
        let credential = self.target.as_ref().and_then(|target| target.credential.as_ref());
        let redactor = credential.map(|credential| &credential.redactor);
        let (mut outward, mut inward) = (true, true);
        // A read each way in turn, so that a flood in one direction cannot starve the other.
        while outward || inward {
            outward = outward
                && match pump(cx, client, upstream, meter, None) {
                    Poll::Ready(Err(error)) => return Poll::Ready(CloseCause::of_client(error)),
                    pumped => pumped.is_ready(),
                };
            inward = inward
                && match pump(cx, upstream, client, meter, redactor) {
                    Poll::Ready(Err(error)) => return Poll::Ready(CloseCause::of_upstream(error)),
                    pumped => pumped.is_ready(),
                };
            if client.reader.is_closed() && upstream.reader.is_closed() {
                return Poll::Ready(CloseCause::Closed);
            }
            let unread =
                self.node.as_ref().filter(|_| client.has_backlog()).map_or(0, |node| node.tunnel_window());
            if buffers.fit(client.held() + upstream.held() + unread).is_err() {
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
    redactor: Option<&Redactor>,
) -> Poll<Result<(), ReadError>> {
    ready!(to.poll_drain(cx));
    let read = from.poll_read(cx, meter, |cx, mut frames| {
        if let Some(redactor) = redactor {
            frame::edit_messages(frames.to_mut(), |message| redactor.mask(message));
        }
        to.forward(cx, frames);
    });
    to.is_finished |= from.reader.is_closed();
    read
}
