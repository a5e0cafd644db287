//! A route's path, such as `/orders/:id`, `/files/{name}.json` or `/static/*`.
//!
//! Its plain text is always sent as the route spells it, so no upstream can read that as another route.

use std::fmt;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::path::{PathSegment, is_one_segment};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pattern(pub(super) Vec<Segment>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Segment {
    Literal(String),
    Template(Template),
    /// A final `*`, which takes the rest of the path.
    Wildcard,
}

/// A segment that has parameters. Each has a text before it and a text after it, which may be empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Template {
    pub texts: Vec<String>,
    names: Vec<String>,
}

const BAD_SEGMENT: &str = "has a segment that is not plain text, a parameter such as :id or {id}, or a final *; \
                           it takes no query or escape";

pub(super) fn encoded(text: &str) -> impl fmt::Display {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    utf8_percent_encode(text, RESERVED)
}

/// The parameters' values in `given`, if it has these `texts` around them. No value is empty.
pub(super) fn values_between<'a>(texts: &[String], given: &'a str) -> Option<Vec<&'a str>> {
    let [first, inner @ .., last] = texts else { return None };
    let mut rest = given.strip_prefix(first.as_str())?.strip_suffix(last.as_str())?;
    let mut values = Vec::new();
    for text in inner {
        let shortest = rest.chars().next()?.len_utf8();
        let (value, after) = rest.split_at(shortest + rest[shortest..].find(text.as_str())?);
        values.push(value);
        rest = &after[text.len()..];
    }
    values.push(Some(rest).filter(|rest| !rest.is_empty())?);
    Some(values)
}

impl Template {
    /// Writes the texts with `between` each pair of them.
    fn join<T: fmt::Display>(&self, between: impl IntoIterator<Item = T>) -> String {
        let rest = between.into_iter().zip(&self.texts[1..]);
        rest.fold(self.texts[0].clone(), |joined, (value, text)| format!("{joined}{value}{text}"))
    }

    fn fill(&self, given: &PathSegment<'_>, keeps_spelling: bool) -> Option<String> {
        let values = values_between(&self.texts, &given.text).filter(|_| is_one_segment(&given.text))?;
        // Some upstreams route before they decode, so the caller's spelling must show the same texts.
        if keeps_spelling && values_between(&self.texts, given.raw).is_some() {
            return Some(given.raw.into());
        }
        Some(self.join(values.into_iter().map(encoded)))
    }
}

impl Segment {
    fn parse(text: &str) -> Option<Self> {
        let is_plain = |text: &str| !text.contains(|it: char| it.is_control() || "?#%{}*\\".contains(it));
        if text == "*" {
            return Some(Self::Wildcard);
        }
        if let Some(name) = text.strip_prefix(':') {
            let is_name = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
            return is_name.then(|| Self::parse(&format!("{{{name}}}")))?;
        }
        let mut pieces = text.split('{');
        let mut template = Template { texts: vec![pieces.next()?.into()], names: Vec::new() };
        for piece in pieces {
            let (name, after) = piece.split_once('}').filter(|(name, _)| !name.is_empty())?;
            template.names.push(name.into());
            template.texts.push(after.into());
        }
        if !template.texts.iter().all(|text| is_plain(text)) || matches!(text, "." | "..") {
            return None;
        }
        Some(if template.names.is_empty() { Self::Literal(text.into()) } else { Self::Template(template) })
    }
}

impl Pattern {
    /// The error reads on from a config key.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let rest = text.strip_prefix('/').ok_or("must begin with a slash, like \"/orders/:id\"")?;
        if text.contains("//") {
            return Err("has two slashes in a row");
        }
        let segments: Vec<_> =
            rest.split('/').map(Segment::parse).collect::<Option<_>>().ok_or(BAD_SEGMENT)?;
        if segments[..segments.len() - 1].contains(&Segment::Wildcard) {
            return Err("has a * that is not its last segment");
        }
        Ok(Self(segments))
    }

    /// A base URL's path, whose last slash means nothing.
    pub fn parse_base(text: &str) -> Option<Self> {
        let text = text.strip_suffix('/').unwrap_or(text);
        let base = if text.is_empty() { Self::default() } else { Self::parse(text).ok()? };
        Some(base).filter(|base| base.0.iter().all(|segment| matches!(segment, Segment::Literal(_))))
    }

    /// As OpenAPI writes it: `/orders/{id}`. It has no wildcards, so one is written as `{path}`.
    pub fn template(&self) -> String {
        self.write("{path}", |template| {
            template.join(template.names.iter().map(|name| format!("{{{name}}}")))
        })
    }

    /// The same for two patterns that differ only in their parameters' names.
    pub fn shape(&self) -> String {
        self.write("*", |template| template.join(std::iter::repeat("{}")))
    }

    fn write(&self, wildcard: &str, template: impl Fn(&Template) -> String) -> String {
        let part = |segment: &Segment| match segment {
            Segment::Literal(word) => format!("/{word}"),
            Segment::Template(own) => format!("/{}", template(own)),
            Segment::Wildcard => format!("/{wildcard}"),
        };
        self.0.iter().map(part).collect()
    }

    /// The path to send for `segments`, which the router found this pattern for, if they match it exactly.
    pub(super) fn fill(&self, segments: &[PathSegment<'_>], keeps_spelling: bool) -> Option<String> {
        let mut path = String::new();
        for (index, (own, given)) in self.0.iter().zip(segments).enumerate() {
            match own {
                Segment::Literal(word) if *word == given.text => path.extend(["/", word]),
                Segment::Literal(_) => return None,
                Segment::Template(template) => path.extend(["/", &template.fill(given, keeps_spelling)?]),
                Segment::Wildcard => path.extend(segments[index..].iter().flat_map(|rest| ["/", rest.raw])),
            }
        }
        Some(path)
    }

    /// Whether the router tries it after `other`, at the first segment where their kinds differ.
    pub(super) fn is_wider_than(&self, other: &Self) -> bool {
        let width = |segment: &Segment| match segment {
            Segment::Literal(_) => 0,
            Segment::Template(template) => 1 + u8::from(template.texts.iter().all(String::is_empty)),
            Segment::Wildcard => 3,
        };
        let mut pairs = self.0.iter().map(width).zip(other.0.iter().map(width));
        pairs.find(|(own, other)| own != other).is_some_and(|(own, other)| own > other)
    }

    /// What follows this base in `segments`.
    pub(super) fn strip<'a, 'b>(&self, segments: &'a [PathSegment<'b>]) -> Option<&'a [PathSegment<'b>]> {
        let (own, rest) = segments.split_at_checked(self.0.len())?;
        let is_same = |(own, given): (&Segment, &PathSegment<'_>)| matches!(own, Segment::Literal(word) if *word == given.text);
        self.0.iter().zip(own).all(is_same).then_some(rest)
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.write("*", |template| match &template.names[..] {
            [name] if template.texts.iter().all(String::is_empty) => format!(":{name}"),
            names => template.join(names.iter().map(|name| format!("{{{name}}}"))),
        }))
    }
}
