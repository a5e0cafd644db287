//! The client's side of a session, which both modes work on.

use tollmesh_core::session::Meter;

use super::buffers::Buffers;
use super::peer::Peer;

pub(super) struct ClientSide {
    pub client: Peer,
    pub meter: Meter,
    pub buffers: Buffers,
}
