//! A byte of settings, and then a model provider's answer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| tollmesh_debate::fuzzing::read_answer(input));
