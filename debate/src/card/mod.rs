//! The picture of a debate, for sharing. Text is only ever drawn, so nothing in it is markup.

mod canvas;

use ab_glyph::{Font, FontRef, ScaleFont};
use icu_normalizer::ComposingNormalizerBorrowed;

use self::canvas::{Canvas, Face, HEIGHT, Ink, WIDTH};
use crate::text::clip;

/// A longer verdict is cut to this.
pub const VERDICT_CHARS_MAX: usize = 500;
const REGULAR: &[u8] = include_bytes!("../../fonts/DejaVuSans.ttf");
const BOLD: &[u8] = include_bytes!("../../fonts/DejaVuSans-Bold.ttf");
const MARGIN: f32 = 64.0;
const LINE_WIDTH: f32 = WIDTH as f32 - 2.0 * MARGIN;
const LEADING: f32 = 1.2;
const TOPIC_HEIGHT_MAX: f32 = 150.0;
const AGENTS: [(&str, Ink); 3] = [("CIPHER", Ink::Red), ("NOVA", Ink::Green), ("PRISM", Ink::Blue)];

fn face(font: &'static [u8], size: u8) -> Face {
    FontRef::try_from_slice(font).expect("our own font").into_scaled(f32::from(size))
}

fn width(text: &str, face: &Face) -> f32 {
    text.chars().map(|letter| face.h_advance(face.glyph_id(letter))).sum()
}

/// On one line, with accents joined to their letters, and without what has no shape.
fn printable(text: &str) -> String {
    let is_unseen = |letter: &char| {
        letter.is_control() && !letter.is_whitespace()
            || matches!(letter, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{fe0f}' | '\u{feff}')
    };
    let text = clip(text, VERDICT_CHARS_MAX);
    ComposingNormalizerBorrowed::new_nfc()
        .normalize(&text)
        .chars()
        .filter(|letter| !is_unseen(letter))
        .collect()
}

/// Breaks between words, and inside one that is longer than a line.
fn wrap(text: &str, face: &Face) -> Vec<String> {
    let (mut lines, mut line, mut used) = (Vec::new(), String::new(), 0.0);
    for word in text.split_inclusive(' ') {
        let mut needs = width(word.trim_end(), face);
        for letter in word.chars() {
            let advance = face.h_advance(face.glyph_id(letter));
            if letter != ' ' && used > 0.0 && used + needs.max(advance) > LINE_WIDTH {
                lines.push(std::mem::take(&mut line));
                used = 0.0;
            }
            line.push(letter);
            (used, needs) = (used + advance, 0.0);
        }
    }
    lines.push(line);
    lines
}

/// Writes `text` down from `top`, as large as fits in `room` up to `size_max`. Returns where it ends.
fn paragraph(
    canvas: &mut Canvas,
    text: &str,
    (font, size_max, ink): (&'static [u8], u8, Ink),
    top: f32,
    room: f32,
) -> f32 {
    let text = printable(text);
    let mut size = size_max;
    let (face, lines, step) = loop {
        let (face, step) = (face(font, size), f32::from(size) * LEADING);
        let lines = wrap(&text, &face);
        if lines.len() as f32 * step <= room || size <= 10 {
            break (face, lines, step);
        }
        size -= 2;
    };
    for (number, line) in lines.iter().enumerate() {
        canvas.write(line, &face, (MARGIN, (top + number as f32 * step + face.ascent()).round()), ink);
    }
    top + lines.len() as f32 * step
}

/// A PNG of 1200 by 630.
pub fn draw(topic: &str, verdict: &str) -> Vec<u8> {
    let (mut canvas, label) = (Canvas::new(), face(BOLD, 22));
    let (mut left, footer) = (MARGIN, HEIGHT as f32 - 40.0);
    for (place, (name, ink)) in AGENTS.into_iter().enumerate() {
        canvas.fill((place * WIDTH / 3, 0), (WIDTH / 3, 10), ink);
        left = canvas.write(name, &label, (left, footer), ink) + 28.0;
    }
    let maker = "Tollmesh debate";
    canvas.write(maker, &label, (MARGIN + LINE_WIDTH - width(maker, &label), footer), Ink::Faint);

    let below = paragraph(&mut canvas, topic, (BOLD, 56, Ink::Bright), 56.0, TOPIC_HEIGHT_MAX);
    canvas.write("VERDICT", &label, (MARGIN, (below + 44.0).round()), Ink::Blue);
    let top = below + 62.0;
    paragraph(&mut canvas, verdict, (REGULAR, 42, Ink::Plain), top, footer - 40.0 - top);
    canvas.png().expect("a picture of a fixed size, written to memory")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wrapping_loses_no_letter_and_passes_no_margin() {
        let face = face(REGULAR, 42);
        for text in ["word ".repeat(90), format!("a {} b", "W".repeat(200))] {
            let lines = wrap(&text, &face);
            assert_eq!(lines.concat(), text);
            assert!(lines.iter().all(|line| width(line.trim_end(), &face) <= LINE_WIDTH), "{lines:?}");
        }
    }

    #[test]
    fn an_accent_looks_the_same_however_it_is_encoded() {
        assert_eq!(printable("E\u{301}te\u{301}\r\n<b>&\u{0}"), "Été <b>&");
    }
}
