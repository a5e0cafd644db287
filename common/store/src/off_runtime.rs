//! Keeps the passes over a large reply from stalling other callers.

use tokio::runtime::{Handle, RuntimeFlavor};

/// A pass over this much takes about a millisecond.
const INLINE_BYTES_MAX: usize = 256 * 1024;

/// Does `work`, which reads or copies this many bytes. If they are many, the thread's other tasks move to another meanwhile.
pub fn off_runtime<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    let has_threads =
        || Handle::try_current().is_ok_and(|runtime| runtime.runtime_flavor() == RuntimeFlavor::MultiThread);
    if bytes > INLINE_BYTES_MAX && has_threads() { tokio::task::block_in_place(work) } else { work() }
}
