//! Draws a debate's topic and verdict as a PNG card for sharing. The text is drawn glyph by glyph and never
//! interpreted, so it needs no escaping.

mod canvas;

use ab_glyph::{Font, FontRef, ScaleFont};
use icu_normalizer::ComposingNormalizerBorrowed;

use self::canvas::{Canvas, Colour, Face, HEIGHT, WIDTH};
use crate::text::clip;

/// A longer verdict is cut to this many characters.
pub const VERDICT_CHARS_MAX: usize = 500;
const REGULAR: &[u8] = include_bytes!("../../fonts/DejaVuSans.ttf");
const BOLD: &[u8] = include_bytes!("../../fonts/DejaVuSans-Bold.ttf");
const MARGIN: f32 = 64.0;
const LINE_WIDTH: f32 = WIDTH as f32 - 2.0 * MARGIN;
const LEADING: f32 = 1.2;
const TOPIC_HEIGHT_MAX: f32 = 150.0;
const AGENTS: [(&str, Colour); 3] =
    [("CIPHER", Colour::Red), ("NOVA", Colour::Green), ("PRISM", Colour::Blue)];

fn face(font: &'static [u8], size: u8) -> Face {
    FontRef::try_from_slice(font).expect("our own font").into_scaled(f32::from(size))
}

fn width(text: &str, face: &Face) -> f32 {
    text.chars().map(|character| face.h_advance(face.glyph_id(character))).sum()
}

/// Puts text on one line, joins accents to their letters, and removes invisible characters, which the font
/// would draw as boxes.
fn printable(text: &str) -> String {
    let is_invisible = |character: &char| {
        character.is_control() && !character.is_whitespace()
            || matches!(character, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{fe0f}' | '\u{feff}')
    };
    let text = clip(text, VERDICT_CHARS_MAX);
    ComposingNormalizerBorrowed::new_nfc()
        .normalize(&text)
        .chars()
        .filter(|character| !is_invisible(character))
        .collect()
}

/// Breaks text into lines between words, or inside a word that is longer than a line.
fn wrap(text: &str, face: &Face) -> Vec<String> {
    let (mut lines, mut line, mut used) = (Vec::new(), String::new(), 0.0);
    for word in text.split_inclusive(' ') {
        let mut needs = width(word.trim_end(), face);
        for character in word.chars() {
            let advance = face.h_advance(face.glyph_id(character));
            if character != ' ' && used > 0.0 && used + needs.max(advance) > LINE_WIDTH {
                lines.push(std::mem::take(&mut line));
                used = 0.0;
            }
            line.push(character);
            (used, needs) = (used + advance, 0.0);
        }
    }
    lines.push(line);
    lines
}

/// Draws `text` downwards from `top`, in the largest size up to `size_max` that fits in `height_max`. Returns
/// the position of its bottom edge.
fn paragraph(
    canvas: &mut Canvas,
    text: &str,
    (font, size_max, colour): (&'static [u8], u8, Colour),
    top: f32,
    height_max: f32,
) -> f32 {
    let text = printable(text);
    let mut size = size_max;
    let (face, lines, step) = loop {
        let (face, step) = (face(font, size), f32::from(size) * LEADING);
        let lines = wrap(&text, &face);
        if lines.len() as f32 * step <= height_max || size <= 10 {
            break (face, lines, step);
        }
        size -= 2;
    };
    for (number, line) in lines.iter().enumerate() {
        canvas.write(line, &face, (MARGIN, (top + number as f32 * step + face.ascent()).round()), colour);
    }
    top + lines.len() as f32 * step
}

/// Returns a PNG of 1200 by 630 pixels.
pub fn draw(topic: &str, verdict: &str) -> Vec<u8> {
    let (mut canvas, label) = (Canvas::new(), face(BOLD, 22));
    let (mut left, footer) = (MARGIN, HEIGHT as f32 - 40.0);
    for (position, (name, colour)) in AGENTS.into_iter().enumerate() {
        canvas.fill((position * WIDTH / 3, 0), (WIDTH / 3, 10), colour);
        left = canvas.write(name, &label, (left, footer), colour) + 28.0;
    }
    let brand = "Tollmesh debate";
    canvas.write(brand, &label, (MARGIN + LINE_WIDTH - width(brand, &label), footer), Colour::Faint);

    let below = paragraph(&mut canvas, topic, (BOLD, 56, Colour::Bright), 56.0, TOPIC_HEIGHT_MAX);
    canvas.write("VERDICT", &label, (MARGIN, (below + 44.0).round()), Colour::Blue);
    let top = below + 62.0;
    paragraph(&mut canvas, verdict, (REGULAR, 42, Colour::Plain), top, footer - 40.0 - top);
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
