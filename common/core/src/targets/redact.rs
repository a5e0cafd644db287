//! Masking a target's credential in what its upstream sends back.
//!
//! Each character of a secret may be written as itself, or with an escape of URLs, JSON or HTML, in any mix.
//! Every byte of a match becomes `*`. The length never changes, so a `Content-Length` stays true, and a JSON
//! string stays a JSON string. The result does not depend on how a body is cut into chunks.
//!
//! What a stream holds back must not depend on whether it resembles the secret. A buyer who can end a chunk with text
//! of its own would otherwise learn the secret one character at a time, by where the chunks are cut.

use std::sync::LazyLock;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

/// A shorter secret would turn up in ordinary replies by chance, and masking it would corrupt them.
pub const SECRET_BYTES_MIN: usize = 6;
const MASK: u8 = b'*';
/// UTF-16 and UTF-32 write ASCII with up to three zero bytes between its characters. Skipping those, and
/// leaving them in place, masks such text whatever its `Content-Type` says.
const ZEROS_MAX: u8 = 3;
/// The longest spelling of one character: `\\u0041`, in UTF-32.
const SPELLING_BYTES_MAX: usize = 28;
/// The bytes with which an escape can begin.
const ESCAPE_STARTS: &[u8] = b"%\\&+";

/// The escapes of each ASCII character. Their letters match in either case.
static ESCAPES: LazyLock<Vec<Vec<String>>> = LazyLock::new(|| (0..128).map(escapes_of).collect());

fn escapes_of(byte: u8) -> Vec<String> {
    // A URL inside a URL, and JSON inside JSON, are escaped twice.
    let mut escapes = vec![
        format!("%{byte:02x}"),
        format!("%25{byte:02x}"),
        format!("\\u{byte:04x}"),
        format!("\\\\u{byte:04x}"),
        format!("&#{byte};"),
        format!("&#0{byte};"),
        format!("&#x{byte:x};"),
    ];
    let special: &[&str] = match byte {
        b' ' => &["+", "%2b", r"\u002b"],
        b'/' => &[r"\/", r"\\/", r"\\\/"],
        b'"' => &[r#"\""#, r#"\\\""#, "&quot;"],
        b'\\' => &[r"\\", r"\\\\"],
        b'\'' => &[r"\'", "&apos;"],
        b'&' => &["&amp;"],
        b'<' => &["&lt;"],
        b'>' => &["&gt;"],
        _ => &[],
    };
    escapes.extend(special.iter().map(|&escape| escape.to_owned()));
    escapes
}

/// Finds and masks a set of secrets.
pub struct Redactor {
    secrets: Vec<Box<[u8]>>,
    /// By byte: whether a match can begin with it. Most of a body is skipped with this alone.
    can_start: [bool; 256],
    /// By byte: whether it ends a word or an event, and is in no match. A stream is passed on up to the last of these.
    is_break: [bool; 256],
    /// No match is longer. It is rounded up, so that it does not tell a secret's length.
    match_bytes_max: usize,
}

/// A match that has begun, and may or may not be completed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct PartialMatch<'a> {
    /// The characters that are still to come, the first of which may be under way.
    secret: &'a [u8],
    /// The rest of that character's escape; empty between characters.
    escape: &'static [u8],
    /// Zero bytes since the last byte that matched.
    zeros: u8,
    /// Its offset in the buffer.
    start: usize,
}

impl Redactor {
    /// Secrets that are empty or not ASCII are left out, since no credential is either.
    pub fn new<'a>(secrets: impl IntoIterator<Item = &'a str>) -> Self {
        let usable = secrets.into_iter().filter(|secret| !secret.is_empty() && secret.is_ascii());
        let mut secrets: Vec<Box<[u8]>> = usable.map(|secret| secret.as_bytes().into()).collect();
        secrets.sort();
        secrets.dedup();
        let mut can_start = [false; 256];
        for &byte in secrets.iter().map(|secret| &secret[0]).chain(ESCAPE_STARTS) {
            can_start[usize::from(byte)] = true;
        }
        let mut is_break = std::array::from_fn(|byte| {
            byte != 0 && !(byte as u8).is_ascii_graphic() || b"]}".contains(&(byte as u8))
        });
        secrets.iter().flatten().for_each(|&byte| is_break[usize::from(byte)] = false);
        let longest = secrets.iter().map(|secret| secret.len()).max().unwrap_or_default();
        Self {
            secrets,
            can_start,
            is_break,
            match_bytes_max: SPELLING_BYTES_MAX * longest.next_multiple_of(64),
        }
    }

    /// Masks a text that is whole.
    pub fn mask(&self, bytes: &mut [u8]) {
        self.scan(&mut Vec::new(), bytes, 0);
    }

    pub fn mask_text(&self, text: &str) -> String {
        let mut bytes = text.as_bytes().to_vec();
        self.mask(&mut bytes);
        String::from_utf8(bytes).expect("only ASCII is replaced, and by ASCII")
    }

    pub fn is_found_in(&self, bytes: &[u8]) -> bool {
        self.scan(&mut Vec::new(), &mut bytes.to_vec(), 0)
    }

    /// For a body that is passed on as it arrives.
    pub fn stream(&self) -> StreamRedactor<'_> {
        StreamRedactor { redactor: self, partials: Vec::new(), held: Vec::new() }
    }

    /// Reads `buffer` from the offset `from`, continuing `partials`. Returns whether it masked anything.
    fn scan<'a>(&'a self, partials: &mut Vec<PartialMatch<'a>>, buffer: &mut [u8], from: usize) -> bool {
        let (mut next, mut offset, mut is_found) = (Vec::new(), from, false);
        loop {
            if partials.is_empty() {
                let rest = buffer[offset..].iter();
                offset += rest.take_while(|&&byte| !self.can_start[usize::from(byte)]).count();
            }
            let Some(&byte) = buffer.get(offset) else { return is_found };
            if self.can_start[usize::from(byte)] {
                let begin = |secret| PartialMatch { secret, escape: &[], zeros: 0, start: offset };
                partials.extend(self.secrets.iter().map(|secret| begin(&secret[..])));
            }
            partials.drain(..).for_each(|partial| partial.advance(byte, &mut next));
            for complete in next.extract_if(.., |partial| partial.secret.is_empty()) {
                buffer[complete.start..=offset]
                    .iter_mut()
                    .filter(|byte| **byte != 0)
                    .for_each(|byte| *byte = MASK);
                is_found = true;
            }
            // Of matches that have the same future, the one that began first covers the others.
            next.sort_unstable();
            next.dedup_by_key(|partial| (partial.secret, partial.escape, partial.zeros));
            std::mem::swap(partials, &mut next);
            offset += 1;
        }
    }
}

impl PartialMatch<'_> {
    /// Adds to `next` each way in which `byte` continues this match.
    fn advance(self, byte: u8, next: &mut Vec<Self>) {
        let mut continue_with = |escape: &'static [u8]| {
            let secret = if escape.is_empty() { &self.secret[1..] } else { self.secret };
            next.push(Self { secret, escape, zeros: 0, ..self });
        };
        match (byte, self.escape) {
            (0, _) if self.zeros < ZEROS_MAX => next.push(Self { zeros: self.zeros + 1, ..self }),
            (_, [expected, rest @ ..]) if byte.eq_ignore_ascii_case(expected) => continue_with(rest),
            (_, []) => {
                if byte == self.secret[0] {
                    continue_with(&[]);
                }
                if ESCAPE_STARTS.contains(&byte) {
                    let escapes = ESCAPES[usize::from(self.secret[0])].iter();
                    escapes
                        .filter_map(|escape| escape.as_bytes().strip_prefix(&[byte]))
                        .for_each(continue_with);
                }
            }
            _ => {}
        }
    }
}

/// Masks one body, chunk by chunk. It holds back the word that a chunk ends in.
pub struct StreamRedactor<'a> {
    redactor: &'a Redactor,
    partials: Vec<PartialMatch<'a>>,
    held: Vec<u8>,
}

impl StreamRedactor<'_> {
    /// Takes the next chunk, and returns the bytes that are now safe to pass on.
    pub fn push(&mut self, chunk: &[u8]) -> Vec<u8> {
        let from = self.held.len();
        self.held.extend_from_slice(chunk);
        self.redactor.scan(&mut self.partials, &mut self.held, from);
        let Redactor { is_break, match_bytes_max, .. } = self.redactor;
        let tail = self.held.iter().rev().take(*match_bytes_max);
        let safe = self.held.len() - tail.take_while(|&&byte| !is_break[usize::from(byte)]).count();
        self.partials.iter_mut().for_each(|partial| partial.start -= safe);
        let undecided = self.held.split_off(safe);
        std::mem::replace(&mut self.held, undecided)
    }

    /// The bytes still held, at the end of a whole body. A body that breaks off must not release them, since
    /// they may be most of a secret.
    pub fn finish(self) -> Vec<u8> {
        self.held
    }
}

/// Whether a [`Redactor`] finds a secret in text of this `Content-Type`. It would not in EBCDIC, UTF-7 or
/// ISO-2022-JP, so a charset must be known to write ASCII plainly.
pub fn is_searchable_type(content_type: &[u8]) -> bool {
    const UNKNOWN_TO_BROWSERS: [&str; 9] =
        ["", "binary", "cp932", "latin-1", "utf8mb4", "utf-8-sig", "utf-32", "utf-32be", "utf-32le"];
    let is_searchable = |label: &str| match Encoding::for_label(label.as_bytes()) {
        Some(encoding) => encoding.is_ascii_compatible() || [UTF_16BE, UTF_16LE].contains(&encoding),
        None => UNKNOWN_TO_BROWSERS.contains(&label),
    };
    let content_type = String::from_utf8_lossy(content_type).to_ascii_lowercase();
    let parameters = content_type.split([';', ',']).filter_map(|parameter| parameter.split_once('='));
    parameters
        .filter(|(name, _)| name.trim() == "charset")
        .all(|(_, label)| is_searchable(label.trim().trim_matches(['"', '\''])))
}

#[cfg(test)]
mod tests {
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn every_usual_spelling_is_masked_and_nothing_else() {
        let redactor = Redactor::new([r#"k/e+y "1&="#]);
        for spelling in [
            r#"k/e+y "1&="#,
            "k%2Fe%2By%20%221%26%3D",
            "k%2fe%2by+%221%26%3d",
            "k%252Fe%252By%2520%25221%2526%253D",
            r#"k\/e+y \"1&="#,
            r#"\u006B/e\u002By \u00221\u0026\u003d"#,
            r#"k\\\/e+y \\\"1&="#,
            "k&#x2F;e&#43;y &quot;1&amp;=",
        ] {
            assert_eq!(
                redactor.mask_text(&format!("é k{spelling}=")),
                format!("é k{}=", "*".repeat(spelling.len()))
            );
        }
        for other in [r#"K/e+y "1&="#, r#"k/e+y "1&"#, r#"k/e y "1&="#, "%%\\u&#"] {
            assert_eq!(redactor.mask_text(other), other);
        }
    }

    #[test]
    fn text_in_utf_16_is_masked_and_stays_utf_16() {
        for unit_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
            let encoded = |text: &str| text.encode_utf16().flat_map(unit_bytes).collect::<Vec<_>>();
            let mut body = encoded("日 se%2Fcret.");
            Redactor::new(["se/cret"]).mask(&mut body);
            assert_eq!(body, encoded("日 *********."));
        }
    }

    #[test]
    fn a_stream_holds_back_only_its_last_word() {
        let redactor = Redactor::new(["sk-secret"]);
        let mut stream = redactor.stream();
        for (chunk, released) in [
            ("data: 1\n\n", "data: 1\n\n"),
            ("data: sk-s", "data: "),
            ("o\n\n", "sk-so\n\n"),
            ("sk%2", ""),
            ("Dsecret {}", "*********** {}"),
            ("日本 sk", "日本 "),
        ] {
            assert_eq!(stream.push(chunk.as_bytes()), released.as_bytes(), "{chunk}");
        }
        assert_eq!(stream.finish(), b"sk");
    }

    #[test]
    fn where_a_stream_is_cut_does_not_tell_a_right_guess_from_a_wrong_one() {
        let redactor = Redactor::new(["sk-secret"]);
        for before in ["", "a b", &"x".repeat(5000)] {
            let released = |guess| redactor.stream().push(format!("{before}{guess}").as_bytes()).len();
            assert_eq!(["sk-s", "sk-x", "s%6b"].map(released), [released("abcd"); 3]);
        }
    }

    #[test]
    fn no_chunking_lets_a_secret_through_or_changes_the_result() {
        // Few characters, and those of the escapes among them, so that matches overlap and nearly happen.
        const ALPHABET: &[u8] = b"ab25%\\/\"& +";
        for seed in 0..3000 {
            let rng = &mut StdRng::seed_from_u64(seed);
            let text = |rng: &mut StdRng, lengths: std::ops::Range<usize>| -> String {
                (0..rng.random_range(lengths)).map(|_| char::from(*ALPHABET.choose(rng).unwrap())).collect()
            };
            let secret = text(rng, SECRET_BYTES_MIN..12);
            let (mut body, mut planted) = (text(rng, 0..20), Vec::new());
            for _ in 0..rng.random_range(0..4) {
                let start = body.len();
                for character in secret.chars() {
                    body += &match rng.random_range(0..6) {
                        0 => format!("%{:02X}", character as u8),
                        1 => format!("%{:02x}", character as u8),
                        2 => format!("\\u{:04X}", character as u8),
                        3 if "\\/\"".contains(character) => format!("\\{character}"),
                        3 if character == ' ' => "+".into(),
                        _ => character.into(),
                    };
                }
                planted.push(start..body.len());
                body += &secret[..rng.random_range(0..secret.len())];
                body += &text(rng, 0..4);
            }

            let redactor = Redactor::new([&secret[..]]);
            let (mut stream, mut streamed, mut rest) = (redactor.stream(), Vec::new(), body.as_bytes());
            while !rest.is_empty() {
                let chunk;
                (chunk, rest) = rest.split_at(rng.random_range(0..=rest.len().min(9)));
                streamed.extend(stream.push(chunk));
            }
            streamed.extend(stream.finish());

            assert_eq!(streamed, redactor.mask_text(&body).as_bytes(), "seed {seed}");
            assert_eq!(streamed.len(), body.len(), "seed {seed}");
            assert!(planted.into_iter().flatten().all(|offset| streamed[offset] == MASK), "seed {seed}");
            assert!(
                streamed.iter().zip(body.bytes()).all(|(&new, old)| new == old || new == MASK),
                "seed {seed}"
            );
        }
    }

    #[test]
    fn only_charsets_that_write_ascii_plainly_are_searchable() {
        for (content_type, is_searchable) in [
            ("application/json", true),
            ("text/html; Charset=\"Shift_JIS\"", true),
            ("text/plain;charset=UTF-16BE", true),
            ("image/png; charset=binary", true),
            ("text/plain; charset=IBM037", false),
            ("text/plain; charset=utf-7", false),
            ("text/plain; charset=iso-2022-jp", false),
            ("text/plain; charset=utf-8; charset=cp500", false),
        ] {
            assert_eq!(is_searchable_type(content_type.as_bytes()), is_searchable, "{content_type}");
        }
    }
}
