//! A caller's path, and the other ways in which an upstream might read it.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// How many more times than once a chain of careless servers is assumed to decode a path.
const EXTRA_DECODINGS: usize = 2;

/// What lies between two slashes of a caller's path.
pub(crate) struct PathSegment<'a> {
    /// As the caller spelt it.
    pub raw: &'a str,
    /// Decoded once.
    pub text: Cow<'a, str>,
}

/// A path's segments, without `.` and `..`. `None` if it climbs above its root, or is not UTF-8.
pub(crate) fn normalise(path: &str) -> Option<Vec<PathSegment<'_>>> {
    let mut segments = Vec::new();
    for raw in path.strip_prefix('/').unwrap_or(path).split('/') {
        let text = percent_decode_str(raw).decode_utf8().ok()?;
        match &*text {
            "." => {}
            ".." => drop(segments.pop()?),
            _ => segments.push(PathSegment { raw, text }),
        }
    }
    Some(segments)
}

/// Whether every server takes this text for one segment: it has no separator or escape, and is not trimmed away.
pub(super) fn is_one_segment(text: &str) -> bool {
    !text.trim_matches(is_trimmed).is_empty()
        && !text.contains(|letter: char| letter.is_control() || "/\\;?#".contains(letter))
        && matches!(Cow::<[u8]>::from(percent_decode_str(text)), Cow::Borrowed(_))
}

fn is_trimmed(letter: char) -> bool {
    letter == '.' || letter.is_whitespace()
}

/// Letter case is ignored as widely as any server ignores it, so `ſ` is an `s`.
pub(super) fn fold_case(text: &str) -> Cow<'_, str> {
    if text.bytes().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()) {
        return text.into();
    }
    text.to_uppercase().to_lowercase().into()
}

/// The segments that the most forgiving upstream would see. It decodes again, takes `\` for `/`, merges slashes,
/// and drops `;parameters`, outer spaces and final dots. `None` if that reveals a `.` or a `..`, which could lead
/// anywhere.
pub(super) fn lenient_reading(segments: &[PathSegment<'_>]) -> Option<Vec<String>> {
    let (mut reading, mut has_ended) = (Vec::new(), false);
    for segment in segments {
        let mut text = segment.text.to_string();
        for _ in 0..EXTRA_DECODINGS {
            text = percent_decode_str(&text).decode_utf8_lossy().into_owned();
        }
        for part in text.split(['/', '\\']) {
            let ends_path = |letter: char| letter.is_control() || "?#".contains(letter);
            let word =
                part.trim().split(|letter| letter == ';' || ends_path(letter)).next().unwrap_or_default();
            let trimmed = word.trim_end_matches(is_trimmed);
            if trimmed.is_empty() && word.contains('.') {
                return None;
            }
            if !trimmed.is_empty() && !has_ended {
                reading.push(trimmed.to_owned());
            }
            has_ended |= part.trim().contains(ends_path);
        }
    }
    Some(reading)
}
