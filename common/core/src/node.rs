//! A node's name.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Written as 12 hex characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub [u8; 6]);

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a node id is 12 hex characters")]
pub struct NotNodeId;

impl FromStr for NodeId {
    type Err = NotNodeId;

    fn from_str(text: &str) -> Result<Self, NotNodeId> {
        let mut id = [0; 6];
        hex::decode_to_slice(text.trim(), &mut id).map_err(|_| NotNodeId)?;
        Ok(Self(id))
    }
}

/// The value of `served_by`: a node's id, or `local`.
pub fn served_by(node: Option<NodeId>) -> String {
    node.map_or_else(|| "local".to_owned(), |node| node.to_string())
}
