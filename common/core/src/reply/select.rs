//! `select`: the parts of a reply's `data` that a list of JSON Pointers (RFC 6901) names.
//!
//! The result has the shape of the whole, so each pointer finds in it what it finds there. It depends only
//! on the reply and the set of pointers, and its values are the upstream's own text.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use serde_json::value::RawValue;

use super::pieces::Pieces;
use crate::bad_request::{RequestError, quoted};
use crate::json::{self, string_end};

pub const POINTERS_MAX: usize = 256;
pub const POINTER_BYTES_MAX: usize = 1024;
const TOKENS_MAX: usize = 128;
/// Different ones, in all. It bounds what a waiting caller holds.
const PLACES_MAX: usize = 2048;
const NULL: &[u8; 5] = b"null,";
static NULLS: [[u8; 5]; 4096] = [*NULL; 4096];

/// Pointers, as a tree of their tokens.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selection {
    is_whole: bool,
    /// Sorted.
    below: Vec<(Box<str>, Selection)>,
}

/// What a selection found, by its place in the text.
enum Found {
    Whole(Range<usize>),
    /// By its token's place, the name as it is written and the value.
    Members(BTreeMap<usize, (Range<usize>, Found)>),
    Items(Vec<(usize, Found)>),
}

impl Selection {
    pub(crate) fn parse(list: &RawValue) -> Result<Self, RequestError> {
        let invalid = |words: String| RequestError::Invalid(format!("select {words}"));
        let too_many = || invalid(format!("has more than {POINTERS_MAX} pointers"));
        let no_list = || invalid(r#"must be a list of JSON Pointers, such as ["/prices/0"]"#.into());
        if list.get().len() > 2 * POINTERS_MAX * POINTER_BYTES_MAX {
            return Err(invalid(format!(
                "is longer than {POINTERS_MAX} pointers of {POINTER_BYTES_MAX} bytes"
            )));
        }
        let pointers: Vec<&RawValue> = serde_json::from_str(list.get()).map_err(|_| no_list())?;
        if pointers.len() > POINTERS_MAX {
            return Err(too_many());
        }
        let (mut root, mut places) = (Self::default(), 0);
        for pointer in pointers {
            let pointer = json::text(pointer).ok_or_else(no_list)?;
            places += root
                .add(&pointer)
                .map_err(|why| invalid(format!("has {}, which {why}", quoted(&pointer))))?;
            if places > PLACES_MAX {
                return Err(invalid(format!("has more than {PLACES_MAX} different steps in all")));
            }
        }
        Ok(root)
    }

    /// Counts the places that are new.
    fn add(&mut self, pointer: &str) -> Result<usize, String> {
        if !(pointer.is_empty() || pointer.starts_with('/')) {
            return Err("does not begin with a slash".into());
        }
        if pointer.len() > POINTER_BYTES_MAX || pointer.matches('/').count() > TOKENS_MAX {
            return Err(format!("is longer than {POINTER_BYTES_MAX} bytes or {TOKENS_MAX} steps"));
        }
        if !pointer.split('~').skip(1).all(|rest| rest.starts_with(['0', '1'])) {
            return Err("has a ~ that is neither ~0 (a tilde) nor ~1 (a slash)".into());
        }
        let tokens = pointer.split('/').skip(1).map(|token| token.replace("~1", "/").replace("~0", "~"));
        let (mut node, mut added) = (self, 0);
        for token in tokens {
            let place = node.place_of(&token).unwrap_or_else(|place| {
                node.below.reserve_exact(1);
                node.below.insert(place, (token.into(), Self::default()));
                added += 1;
                place
            });
            node = &mut node.below[place].1;
        }
        node.is_whole = true;
        Ok(added)
    }

    fn place_of(&self, token: &str) -> Result<usize, usize> {
        self.below.binary_search_by_key(&token, |(token, _)| token)
    }

    pub(super) fn is_whole(&self) -> bool {
        self.is_whole
    }

    /// Writes what it finds in the value at `start` of `json`, which is valid; `null` if that is nothing.
    pub(super) fn write(&self, json: &Bytes, start: usize, out: &mut Pieces) {
        match self.find(&mut Scanner { json, at: start }) {
            Some(found) => found.write(json, out),
            None => out.copy(b"null"),
        }
    }

    /// Passes over one value.
    fn find(&self, scanner: &mut Scanner<'_>) -> Option<Found> {
        match scanner.peek() {
            _ if self.is_whole => Some(Found::Whole(scanner.skip_value())),
            b'{' => self.find_members(scanner),
            b'[' => self.find_items(scanner),
            _ => {
                scanner.skip_value();
                None
            }
        }
    }

    fn find_members(&self, scanner: &mut Scanner<'_>) -> Option<Found> {
        let mut members = BTreeMap::new();
        while scanner.enter_next() {
            let name = scanner.skip_value();
            scanner.take_mark();
            let written = &scanner.json[name.start + 1..name.end - 1];
            let place = match str::from_utf8(written) {
                Ok(plain) if !plain.contains('\\') => self.place_of(plain).ok(),
                _ => (serde_json::from_slice::<String>(&scanner.json[name.clone()]).ok())
                    .and_then(|name| self.place_of(&name).ok()),
            };
            let Some(place) = place else {
                scanner.skip_value();
                continue;
            };
            // Of a repeated name, parsers keep the last.
            match self.below[place].1.find(scanner) {
                Some(found) => members.insert(place, (name, found)),
                None => members.remove(&place),
            };
        }
        (!members.is_empty()).then_some(Found::Members(members))
    }

    fn find_items(&self, scanner: &mut Scanner<'_>) -> Option<Found> {
        let index_of = |token: &str| token.parse::<usize>().ok().filter(|index| index.to_string() == token);
        let wanted: BTreeMap<usize, &Self> =
            self.below.iter().filter_map(|(token, node)| Some((index_of(token)?, node))).collect();
        let (mut items, mut index) = (Vec::new(), 0);
        while scanner.enter_next() {
            match wanted.get(&index) {
                Some(node) => items.extend(node.find(scanner).map(|found| (index, found))),
                None => drop(scanner.skip_value()),
            }
            index += 1;
        }
        (!items.is_empty()).then_some(Found::Items(items))
    }
}

impl Found {
    fn write(&self, json: &Bytes, out: &mut Pieces) {
        match self {
            Self::Whole(value) => out.share(json.slice(value.clone())),
            Self::Members(members) => {
                for (place, (name, found)) in members.values().enumerate() {
                    out.copy(if place == 0 { b"{" } else { b"," });
                    out.copy(&json[name.clone()]);
                    out.copy(b":");
                    found.write(json, out);
                }
                out.copy(b"}");
            }
            Self::Items(items) => {
                let mut next = 0;
                for (index, found) in items {
                    out.copy(if next == 0 { b"[" } else { b"," });
                    for from in (next..*index).step_by(NULLS.len()) {
                        out.share(Bytes::from_static(NULLS[..NULLS.len().min(index - from)].as_flattened()));
                    }
                    found.write(json, out);
                    next = index + 1;
                }
                out.copy(b"]");
            }
        }
    }
}

/// Reads valid JSON, however deep, without recursion.
struct Scanner<'a> {
    json: &'a [u8],
    at: usize,
}

impl Scanner<'_> {
    fn peek(&mut self) -> u8 {
        while self.json[self.at].is_ascii_whitespace() {
            self.at += 1;
        }
        self.json[self.at]
    }

    fn take_mark(&mut self) -> u8 {
        let mark = self.peek();
        self.at += 1;
        mark
    }

    /// At a bracket or a comma: passes it, and says whether an item follows. If none does, passes the end.
    fn enter_next(&mut self) -> bool {
        let is_end = |mark| matches!(mark, b']' | b'}');
        !(is_end(self.take_mark()) || (is_end(self.peek()) && is_end(self.take_mark())))
    }

    fn skip_value(&mut self) -> Range<usize> {
        let (first, start, mut depth) = (self.peek(), self.at, 0usize);
        if !matches!(first, b'"' | b'[' | b'{') {
            let is_past = |byte: &u8| matches!(byte, b',' | b']' | b'}') || byte.is_ascii_whitespace();
            self.at += self.json[start..].iter().take_while(|byte| !is_past(byte)).count();
            return start..self.at;
        }
        loop {
            match self.json[self.at] {
                b'"' => self.at = string_end(self.json, self.at) - 1,
                b'[' | b'{' => depth += 1,
                b']' | b'}' => depth -= 1,
                _ => {}
            }
            self.at += 1;
            if depth == 0 {
                return start..self.at;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};
    use serde_json::{Value, json};

    use super::*;
    use crate::json::tests::{any_value, respell};

    fn parse(list: &Value) -> Result<Selection, RequestError> {
        Selection::parse(&serde_json::value::to_raw_value(list).unwrap())
    }

    fn select(json: &str, list: &Value) -> String {
        let mut out = Pieces::default();
        parse(list).unwrap().write(&json.to_owned().into(), 0, &mut out);
        String::from_utf8(out.finish().concat()).unwrap()
    }

    #[test]
    fn what_is_selected_keeps_its_place_and_its_text() {
        let data = r#" {"z": [1, {"p": 1.10, "q": 2}, 3], "a/b": {"~": 9007199254740993}, "\u0063": [ ],
            "d": {"e": 1}, "d": {"f": 2}, "": 0} "#;
        for (list, expected) in [
            (json!(["/z/1/p", "/a~1b/~0"]), r#"{"a/b":{"~":9007199254740993},"z":[null,{"p":1.10}]}"#),
            (json!(["/z/2", "/z/0"]), r#"{"z":[1,null,3]}"#),
            (json!(["/c/0", "/c", "/"]), r#"{"":0,"\u0063":[ ]}"#),
            (json!(["/d/f", "/nothing"]), r#"{"d":{"f":2}}"#),
            (json!(["/d/e", "/z/01", "/z/+1", "/z/-", "/z/3", "/z/0/0"]), "null"),
            (json!([]), "null"),
        ] {
            assert_eq!(select(data, &list), expected, "{list}");
        }
    }

    #[test]
    fn a_deep_or_long_reply_is_no_trouble() {
        let deep = format!(r#"{{"a":{}{},"b":1}}"#, "[".repeat(1_000_000), "]".repeat(1_000_000));
        assert_eq!(select(&deep, &json!(["/b", format!("/a{}/1", "/0".repeat(126))])), r#"{"b":1}"#);
        let long = json!(Vec::from_iter(0..10_000)).to_string();
        assert_eq!(select(&long, &json!(["/9000"])), format!("[{}9000]", "null,".repeat(9000)));
    }

    #[test]
    fn a_bad_list_is_refused_with_its_cause() {
        for (list, cause) in [
            (json!("/a"), "must be a list"),
            (json!([1]), "must be a list"),
            (json!(["a.b"]), r#""a.b", which does not begin with a slash"#),
            (json!(["/a~"]), "neither ~0"),
            (json!(["/~~0"]), "neither ~0"),
            (json!(["/".repeat(129)]), "128 steps"),
            (json!([format!("/{}", "a".repeat(1024))]), "1024 bytes"),
            ((0..17).map(|n| format!("/{n}").repeat(128)).collect(), "2048 different steps"),
            (json!(vec![""; 257]), "more than 256"),
        ] {
            let error = parse(&list).unwrap_err().to_string();
            assert!(error.starts_with("select ") && error.contains(cause), "{error}");
        }
    }

    #[test]
    fn each_pointer_finds_in_the_selection_what_it_finds_in_the_whole() {
        let mut rng = StdRng::seed_from_u64(11);
        for _ in 0..5000 {
            let (whole, tokens) = (any_value(&mut rng, 4), ["0", "1", "2", "", "a", "b\"", "\\", "é}"]);
            let pointers: Vec<String> = (0..6)
                .map(|_| {
                    (0..rng.random_range(1..4))
                        .map(|_| format!("/{}", tokens[rng.random_range(0..8)]))
                        .collect()
                })
                .collect();
            let part: Value = select(&respell(&whole, &mut rng), &json!(pointers)).parse().unwrap();
            for pointer in &pointers {
                assert_eq!(part.pointer(pointer), whole.pointer(pointer), "{pointer} of {whole}");
            }
        }
    }
}
