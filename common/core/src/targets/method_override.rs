//! Finding a `_method`, with which a call could ask its upstream for a route that it has not paid for.

use super::price::names;

pub const METHOD_OVERRIDE_REFUSED: &str = "_method could ask for a method that is not listed; leave it out";
/// Longer than `_method` with every letter escaped, so that no spelling of it hides between two pieces.
const OVERLAP_BYTES: usize = 64;
/// In JSON, and in the header of a multipart field.
const FIELD_NAMES: [&str; 3] = [r#""_method""#, "='_method'", "=_method"];
/// What is left of such a header by [`squeezed`]. PHP reads a dot as an underscore.
const SQUEEZED_NAMES: [&str; 2] = ["name=_method", "name=.method"];

/// Rails, Laravel and others take a `_method` in the query, a form or JSON for the request's method.
pub(crate) fn overrides_method(query: &str, body: &[u8], json: Option<&[u8]>) -> bool {
    names(query.as_bytes(), "_method") > 0
        || match json {
            Some(json) => has(json, r#"{"_method":"#) || has(json, r#","_method":"#),
            None => MethodOverrideScanner::default().finds_in(body),
        }
}

fn has(bytes: &[u8], text: &str) -> bool {
    memchr::memmem::find(bytes, text.as_bytes()).is_some()
}

/// PHP skips spaces before a field's name, needs no closing quote, and joins a header that is broken across lines.
fn squeezed(bytes: &[u8]) -> impl Iterator<Item = u8> {
    bytes
        .iter()
        .filter(|byte| !matches!(byte, b'\t'..=b'\r' | b' ' | b'"' | b'\''))
        .map(u8::to_ascii_lowercase)
}

/// The search of a body that is not known to be JSON, and may arrive in pieces.
#[derive(Default)]
pub struct MethodOverrideScanner {
    window: Vec<u8>,
    squeezed: Vec<u8>,
}

impl MethodOverrideScanner {
    /// Whether the body has a `_method` so far. If so, `piece` must not be sent.
    pub fn finds_in(&mut self, piece: &[u8]) -> bool {
        self.window.extend_from_slice(piece);
        self.squeezed.extend(squeezed(piece));
        let plain = without_json_escapes(&self.window);
        let is_found = names(&plain, "_method") > 0
            || FIELD_NAMES.iter().any(|name| has(&plain, name))
            || SQUEEZED_NAMES.iter().any(|name| has(&self.squeezed, name));
        self.squeezed.drain(..self.squeezed.len().saturating_sub(OVERLAP_BYTES));
        // A window that began in the middle of `payment_method` would look like the real thing.
        let start = self.window.len().saturating_sub(OVERLAP_BYTES);
        let is_mid_word = start > 0 && matches!(self.window[start], b'_' | b'.');
        self.window.drain(..start - usize::from(is_mid_word));
        is_found
    }
}

/// Undoes each `\u00XX`.
fn without_json_escapes(mut bytes: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(bytes.len());
    while let Some(at) = bytes.iter().position(|byte| *byte == b'\\') {
        let mut letter = [0];
        let digits = bytes[at..].strip_prefix(br"\u00").and_then(|rest| rest.get(..2));
        let is_escape = digits.is_some_and(|digits| hex::decode_to_slice(digits, &mut letter).is_ok());
        plain.extend_from_slice(&bytes[..at]);
        plain.push(if is_escape { letter[0] } else { b'\\' });
        bytes = &bytes[at + if is_escape { 6 } else { 1 }..];
    }
    plain.extend_from_slice(bytes);
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_method_is_found_wherever_the_body_is_cut() {
        let padding = "x".repeat(100);
        for (field, is_override) in [
            ("&%5Fmethod=DELETE&", true),
            (r#","\u005fmethod":"PUT","#, true),
            ("; name=\"_method\"\r\n", true),
            ("; name='_method'\r\n", true),
            ("; name=\".method\"\r\n", true),
            ("; name=\"_method\r\n", true),
            ("; NAME=\"_me\r\nthod\"\r\n", true),
            (&format!("; name={}_method\r\n", " ".repeat(100)), true),
            ("; name=\"payment_method\"\r\n", false),
            ("&payment_method=card&", false),
        ] {
            let body = format!("a={padding}{field}{padding}");
            assert_eq!(overrides_method("", body.as_bytes(), None), is_override, "{field}");
            for cut in 0..body.len() {
                let (mut scanner, (first, second)) = (MethodOverrideScanner::default(), body.split_at(cut));
                let is_found = scanner.finds_in(first.as_bytes()) || scanner.finds_in(second.as_bytes());
                assert_eq!(is_found, is_override, "{field} cut at {cut}");
            }
        }
    }
}
