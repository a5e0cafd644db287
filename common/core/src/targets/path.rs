//! Matching a caller's path to a route.
//!
//! What is sent is written from the route's own pattern, never copied from the caller, so no upstream can
//! read it as another route.

use std::cmp::Ordering;
use std::fmt;

use percent_encoding::percent_decode_str;

/// A path such as `/orders/:id`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pattern(Vec<Segment>);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Segment {
    Literal(String),
    Parameter(String),
}

/// A path's segments, decoded once, without `.` and `..`. `None` if it climbs above its root.
pub(crate) fn normalise(path: &str) -> Option<Vec<String>> {
    let mut segments = Vec::new();
    for segment in path.strip_prefix('/').unwrap_or(path).split('/') {
        match &*percent_decode_str(segment).decode_utf8().ok()? {
            "." => {}
            ".." => drop(segments.pop()?),
            other => segments.push(other.to_owned()),
        }
    }
    Some(segments)
}

/// No server takes any of these characters for a separator, an escape or a verb, and none trims it away.
fn is_inert(value: &str) -> bool {
    !value.is_empty()
        && value.chars().all(|letter| letter.is_alphanumeric() || "-._~,@+= ".contains(letter))
        && !value.starts_with(' ')
        && !value.ends_with(['.', ' '])
}

impl Pattern {
    /// The error reads on from a config key.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let rest = text.strip_prefix('/').ok_or("must begin with a slash, like \"/orders/:id\"")?;
        if rest.starts_with('/') || rest.contains("//") {
            return Err("has two slashes in a row");
        }
        let is_made_of = |text: &str, marks: &str| {
            text.chars().all(|letter| letter.is_ascii_alphanumeric() || marks.contains(letter))
        };
        let segment = |text: &str| match text.strip_prefix(':') {
            Some(name) if !name.is_empty() && is_made_of(name, "_") => Ok(Segment::Parameter(name.into())),
            None if is_made_of(text, "-._~:@,+=$!") && !matches!(text, "." | "..") => {
                Ok(Segment::Literal(text.into()))
            }
            _ => Err("has a segment that is neither plain text nor a parameter such as :id; it takes no \
                      query, wildcard or escape"),
        };
        rest.split('/').map(segment).collect::<Result<_, _>>().map(Self)
    }

    /// A base URL's path, whose last slash means nothing.
    pub fn parse_base(text: &str) -> Option<Self> {
        let text = text.strip_suffix('/').unwrap_or(text);
        let base = if text.is_empty() { Self::default() } else { Self::parse(text).ok()? };
        Some(base).filter(|base| !base.parameters().any(|is_parameter| is_parameter))
    }

    /// As OpenAPI writes it: `/orders/{id}`.
    pub fn template(&self) -> String {
        let part = |segment: &Segment| match segment {
            Segment::Literal(word) => format!("/{word}"),
            Segment::Parameter(name) => format!("/{{{name}}}"),
        };
        self.0.iter().map(part).collect()
    }

    fn parameters(&self) -> impl Iterator<Item = bool> {
        self.0.iter().map(|segment| matches!(segment, Segment::Parameter(_)))
    }

    /// Whether the two differ only in letter case and their parameters' names.
    pub fn is_like(&self, other: &Self) -> bool {
        let words: Vec<String> = other.0.iter().map(|segment| segment.word().to_owned()).collect();
        self.precedence(other).is_eq() && self.resembles(&words)
    }

    /// From the left, plain text comes before a parameter.
    pub(super) fn precedence(&self, other: &Self) -> Ordering {
        self.parameters().cmp(other.parameters())
    }

    pub(super) fn resembles(&self, segments: &[String]) -> bool {
        self.0.len() == segments.len()
            && self.0.iter().zip(segments).all(|(own, given)| match own {
                Segment::Literal(word) => word.eq_ignore_ascii_case(given),
                Segment::Parameter(_) => true,
            })
    }

    /// The path to send for `segments` that resemble this pattern, if they match it exactly.
    pub(super) fn fill(&self, segments: &[String]) -> Option<String> {
        let part = |(own, given): (&Segment, &String)| match own {
            Segment::Literal(word) => (word == given).then(|| format!("/{word}")),
            Segment::Parameter(_) => is_inert(given).then(|| format!("/{}", super::encoded(given))),
        };
        self.0.iter().zip(segments).map(part).collect()
    }

    /// What follows this base in `segments`.
    pub(super) fn strip<'a>(&self, segments: &'a [String]) -> Option<&'a [String]> {
        let (own, rest) = segments.split_at_checked(self.0.len())?;
        self.0.iter().map(Segment::word).eq(own).then_some(rest)
    }
}

impl Segment {
    fn word(&self) -> &str {
        let (Self::Literal(word) | Self::Parameter(word)) = self;
        word
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|segment| match segment {
            Segment::Literal(word) => write!(f, "/{word}"),
            Segment::Parameter(name) => write!(f, "/:{name}"),
        })
    }
}
