//! Why a node did not answer a job, and who is to blame.

use tollmesh_engine::FetchError;

pub struct JobFailure {
    pub error: FetchError,
    pub blame: Blame,
    /// Whether we can be sure that none of the request reached its upstream. An untrusted node's word is not enough.
    pub is_unsent: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Blame {
    Upstream,
    Node,
    /// The node's network or limits may be why, so the coordinator tries for itself.
    Unsure,
    Coordinator,
}
