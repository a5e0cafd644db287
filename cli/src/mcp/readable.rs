//! Turns a reply's bytes into text that a model can read.

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

/// Of a longer page, only this much is turned into text.
const HTML_BYTES_MAX: usize = 4 << 20;
/// Browsers also heed a `<meta>` that comes late, as after a long style sheet.
const META_BYTES_MAX: usize = 256 << 10;
/// A model needs no short lines, and each break would cost it a token.
const COLUMNS: usize = 10_000;
/// Deeper markup is left as it is, since the time to parse it grows with the square of its depth.
const OPEN_TAGS_MAX: usize = 10_000;

#[derive(Debug, PartialEq)]
pub enum Readable {
    Text(String),
    /// The text of an HTML page, and whether that is all of it.
    Page(String, bool),
    Binary,
}

/// With `keeps_markup`, a page is only decoded.
pub fn readable(body: &[u8], content_type: &str, keeps_markup: bool) -> Readable {
    let content_type = content_type.to_ascii_lowercase();
    let start = String::from_utf8_lossy(&body[..body.len().min(META_BYTES_MAX)]).to_ascii_lowercase();
    let opening = start.trim_start_matches('\u{feff}').trim_start();
    let is_html = match content_type.split(';').next().unwrap_or_default().trim() {
        "" => opening.starts_with("<!doctype html") || opening.starts_with("<html"),
        essence => matches!(essence, "text/html" | "application/xhtml+xml"),
    };
    let declared = charset_in(&content_type).or_else(|| declared_in_markup(&start, is_html));
    let is_text =
        declared.is_some() || is_html || content_type.starts_with("text/") || content_type.contains("json");
    let encoding = match (declared, str::from_utf8(body)) {
        (Some(declared), _) => declared,
        (None, Ok(_)) => UTF_8,
        (None, Err(_)) if is_text => WINDOWS_1252,
        (None, Err(_)) => return Readable::Binary,
    };
    // A byte-order mark overrides the encoding.
    let (text, ..) = encoding.decode(body);
    let is_noise = |letter: char| letter.is_control() && !matches!(letter, '\n' | '\r' | '\t');
    if text.contains('\0') && !is_text || text.matches(is_noise).count() > text.len() / 16 {
        return Readable::Binary;
    }
    let text = text.replace(is_noise, "\u{fffd}");
    if is_html && !keeps_markup {
        let html = &text[..text.floor_char_boundary(HTML_BYTES_MAX)];
        if let Some(page) = page_text(html) {
            return Readable::Page(page.replace(is_noise, "\u{fffd}"), html.len() == text.len());
        }
    }
    Readable::Text(text)
}

fn page_text(html: &str) -> Option<String> {
    let mut open_tags = 0_usize;
    for tag in html.split('<').skip(1) {
        open_tags = if tag.starts_with('/') { open_tags.saturating_sub(2) } else { open_tags + 1 };
        if open_tags > OPEN_TAGS_MAX {
            return None;
        }
    }
    let config = html2text::config::plain().raw_mode(true).no_link_wrapping().allow_width_overflow();
    config.string_from_read(html.as_bytes(), COLUMNS).ok()
}

fn charset_in(text: &str) -> Option<&'static Encoding> {
    label_after(text, "charset")
}

fn label_after(text: &str, name: &str) -> Option<&'static Encoding> {
    let value = text.split_once(name)?.1.trim_start().strip_prefix('=')?.trim_start_matches([' ', '"', '\'']);
    Encoding::for_label(value.split([' ', '"', '\'', ';', '/', '?']).next()?.as_bytes())
}

fn declared_in_markup(start: &str, is_html: bool) -> Option<&'static Encoding> {
    let xml = start.strip_prefix("<?xml").and_then(|rest| label_after(rest.split('>').next()?, "encoding"));
    let meta = || start.split("<meta").skip(1).find_map(|rest| charset_in(rest.split('>').next()?));
    // Markup that could be read as ASCII is not in UTF-16, whatever it says.
    xml.or_else(|| is_html.then(meta).flatten()).map(Encoding::output_encoding)
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom as _;
    use rand::{Rng as _, SeedableRng as _};

    use super::*;

    #[test]
    fn text_stays_as_it_is_in_its_own_charset() {
        let text = |text: &str| Readable::Text(text.to_owned());
        assert_eq!(readable(b"{\"a\": \"<b>\"}\n", "application/json", false), text("{\"a\": \"<b>\"}\n"));
        assert_eq!(readable(b"caf\xe9", "Text/Plain; Charset=\"ISO-8859-1\"", false), text("café"));
        assert_eq!(readable(b"\xff\xfeh\0i\0", "text/csv", false), text("hi"));
        assert_eq!(readable(b"<p>a</p>", "text/html", true), text("<p>a</p>"));
        let deep = "<div>".repeat(100_000);
        assert_eq!(readable(deep.as_bytes(), "text/html", false), text(&deep));
    }

    #[test]
    fn no_bytes_give_a_control_character_or_a_panic() {
        let pieces: [&[u8]; 14] = [
            b"<meta charset=",
            b"utf-16",
            b"shift_jis",
            b">",
            b"<table><td>",
            b"<ul><li>",
            b"<a href=x>",
            b"&#27;",
            b"\x1b",
            b"\x93\xfa",
            b"\0",
            b"some words ",
            b"<pre>",
            b"<?xml encoding='",
        ];
        for seed in 0..500 {
            let random = &mut StdRng::seed_from_u64(seed);
            let count = random.random_range(0..30);
            let body: Vec<u8> = (0..count).flat_map(|_| pieces.choose(random).unwrap().to_vec()).collect();
            let kind = ["", "text/html", "text/plain", "image/png"].choose(random).unwrap();
            if let Readable::Text(text) | Readable::Page(text, _) = readable(&body, kind, false) {
                assert!(!text.contains(['\0', '\x1b']), "seed {seed}");
            }
        }
    }
}
