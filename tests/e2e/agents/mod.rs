//! What directories, agents and newcomers meet: the descriptions, the MCP server and the examples.

mod discovery;
mod examples;
mod mcp;

use std::process::Command;

use serde_json::{Value, json};
use tollmesh_tests::*;
