//! JSON handled as text, because parsing it into values would round its numbers.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Deserializer, de};
use serde_json::value::RawValue;
use smallvec::SmallVec;

pub const BOM: &[u8] = b"\xEF\xBB\xBF";

/// An object's members in the order written, repeats included.
pub struct Members<'a>(pub SmallVec<[(Cow<'a, str>, &'a RawValue); 6]>);

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Members<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Members<'de>, A::Error> {
                let mut members = SmallVec::new();
                while let Some((Text(name), value)) = map.next_entry()? {
                    if members.len() == MEMBERS_MAX {
                        return Err(de::Error::custom(format_args!("more than {MEMBERS_MAX} members")));
                    }
                    members.push((name, value));
                }
                Ok(Members(members))
            }
        }
        deserializer.deserialize_map(Visitor)
    }
}

/// Of a request's fields, or of its headers.
pub const MEMBERS_MAX: usize = 256;

/// `None` unless `value` is a string.
pub fn text(value: &RawValue) -> Option<Cow<'_, str>> {
    serde_json::from_str(value.get()).ok().map(|Text(text)| text)
}

pub fn is_valid(text: &str) -> bool {
    serde_json::from_str::<de::IgnoredAny>(text).is_ok()
}

pub fn push_string(out: &mut Vec<u8>, text: &str) {
    serde_json::to_writer(out, text).expect("a string can be written to memory");
}

pub fn nests_deeper_than(json: &[u8], limit: usize) -> bool {
    if json.len() <= limit {
        return false;
    }
    let (mut depth, mut at) = (0usize, 0);
    while let Some(&byte) = json.get(at) {
        match byte {
            b'"' => at = string_end(json, at) - 1,
            b'[' | b'{' if depth == limit => return true,
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        at += 1;
    }
    false
}

/// Just past the quote that closes the string that opens at `start`.
pub(crate) fn string_end(json: &[u8], start: usize) -> usize {
    let mut at = start + 1;
    while let Some(skipped) = json.get(at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
        if json[at + skipped] == b'"' {
            return at + skipped + 1;
        }
        at += skipped + 2;
    }
    json.len()
}

/// One spelling for each meaning: no spaces, members sorted, escapes alike, and numbers as written.
/// Recurses once per level, so the caller bounds the depth first.
pub fn canonical(value: &RawValue) -> Vec<u8> {
    let json = value.get().as_bytes();
    let mut writer = Canonical { json, at: 0, out: Vec::with_capacity(json.len()) };
    writer.value();
    writer.out
}

struct Canonical<'a> {
    json: &'a [u8],
    at: usize,
    out: Vec<u8>,
}

impl Canonical<'_> {
    fn peek(&mut self) -> u8 {
        while matches!(self.json[self.at], b' ' | b'\t' | b'\r' | b'\n') {
            self.at += 1;
        }
        self.json[self.at]
    }

    fn copy_mark(&mut self) -> u8 {
        let mark = self.peek();
        self.out.push(mark);
        self.at += 1;
        mark
    }

    fn value(&mut self) {
        match self.peek() {
            b'"' => self.string(),
            b'{' => self.object(),
            b'[' => {
                while self.copy_mark() != b']' {
                    if self.peek() != b']' {
                        self.value();
                    }
                }
            }
            _ => {
                let rest = &self.json[self.at..];
                let end = rest.iter().position(|byte| b",]} \t\r\n".contains(byte)).unwrap_or(rest.len());
                self.out.extend_from_slice(&rest[..end]);
                self.at += end;
            }
        }
    }

    fn string(&mut self) {
        let end = string_end(self.json, self.at);
        let written = &self.json[self.at..end];
        self.at = end;
        // Half of a surrogate pair has no other spelling, and stays as it is.
        match written.contains(&b'\\').then(|| serde_json::from_slice::<String>(written)) {
            Some(Ok(text)) => push_string(&mut self.out, &text),
            _ => self.out.extend_from_slice(written),
        }
    }

    fn object(&mut self) {
        let first = self.out.len() + 1;
        // Where each member starts, where its name ends, and where it ends. A member can be as short as five bytes,
        // so the offsets are kept small.
        let mut members: SmallVec<[[u32; 3]; 8]> = SmallVec::new();
        let offset = |at: usize| u32::try_from(at - first).expect("a JSON object is under 4 GiB");
        while self.copy_mark() != b'}' {
            if self.peek() != b'}' {
                let start = self.out.len();
                self.string();
                let name_end = self.out.len();
                self.copy_mark();
                self.value();
                members.push([start, name_end, self.out.len()].map(offset));
            }
        }
        if members
            .is_sorted_by_key(|&[start, name_end, _]| &self.out[first..][start as usize..name_end as usize])
        {
            return;
        }
        // A repeated name keeps its order, since that decides which value an upstream sees.
        let written = self.out.split_off(first);
        members.sort_unstable_by_key(|&[start, name_end, _]| {
            (&written[start as usize..name_end as usize], start)
        });
        for [start, _, end] in members {
            self.out.extend_from_slice(&written[start as usize..end as usize]);
            self.out.push(b',');
        }
        self.out.pop();
        self.out.push(b'}');
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};
    use serde_json::{Value, json};

    use super::*;

    fn canon(text: &str) -> String {
        String::from_utf8(canonical(serde_json::from_str(text).unwrap())).unwrap()
    }

    #[test]
    fn numbers_and_the_order_of_repeats_are_untouched() {
        assert_eq!(
            canon(r#"{ "x": 1.10, "a": [ ], "id": 9007199254740993, "a": { }, "\u0062": "\ud800" }"#),
            r#"{"a":[],"a":{},"b":"\ud800","id":9007199254740993,"x":1.10}"#
        );
    }

    #[test]
    fn brackets_in_strings_are_not_depth() {
        assert!(!nests_deeper_than(br#"[["[[\"[["],[]]"#, 2));
        assert!(nests_deeper_than(br#"[["\\",[]]]"#, 2));
        assert!(!nests_deeper_than(br#"["never closed\"#, 2));
    }

    pub fn any_value(rng: &mut StdRng, depth: u32) -> Value {
        let word = |rng: &mut StdRng| ["", "a", "b\"", "\\", "é}", "\n,", "[:"][rng.random_range(0..7)];
        match rng.random_range(0..if depth == 0 { 3 } else { 5 }) {
            0 => json!(rng.random::<i32>()),
            1 => json!(word(rng)),
            2 => json!(rng.random_bool(0.5).then_some(true)),
            3 => (0..rng.random_range(0..4)).map(|_| any_value(rng, depth - 1)).collect(),
            _ => (0..rng.random_range(0..4)).map(|_| (word(rng), any_value(rng, depth - 1))).collect(),
        }
    }

    pub fn respell(value: &Value, rng: &mut StdRng) -> String {
        let gap = ["", " ", "\r\n\t"][rng.random_range(0..3)];
        match value {
            Value::Array(items) => {
                let items: Vec<_> = items.iter().map(|item| respell(item, rng)).collect();
                format!("[{gap}{}{gap}]", items.join(","))
            }
            Value::Object(map) => {
                let mut members: Vec<_> = map
                    .iter()
                    .map(|(name, item)| format!("{}{gap}:{}", json!(name), respell(item, rng)))
                    .collect();
                members.shuffle(rng);
                format!("{{{gap}{}{gap}}}", members.join(", "))
            }
            _ if rng.random() => format!("{gap}{value}{gap}").replace('é', "\\u00E9"),
            _ => value.to_string(),
        }
    }

    #[test]
    fn every_spelling_of_a_value_has_one_canonical_form_that_keeps_its_meaning() {
        let mut rng = StdRng::seed_from_u64(2);
        for _ in 0..3000 {
            let value = any_value(&mut rng, 4);
            let first = canon(&respell(&value, &mut rng));
            assert_eq!(first, canon(&respell(&value, &mut rng)));
            assert_eq!(serde_json::from_str::<Value>(&first).unwrap(), value);
        }
    }
}
