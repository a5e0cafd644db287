//! Putting a library's error into words.

use std::error::Error;

/// An error and its causes, as one sentence.
pub(crate) fn describe(error: &dyn Error) -> String {
    let causes = std::iter::successors(error.source(), |cause| (*cause).source());
    causes.fold(error.to_string(), |sentence, cause| format!("{sentence}: {cause}"))
}
