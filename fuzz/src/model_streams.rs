//! A byte of settings, and then a model provider's answer.

pub use tollmesh_debate::fuzzing::read_answer as check;
