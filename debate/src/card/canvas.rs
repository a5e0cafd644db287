//! A picture in a few colours on one background. Each pixel is one byte, which encodes a colour and its
//! opacity and is also an index into the PNG's palette.

use ab_glyph::{FontRef, PxScaleFont, ScaleFont, point};

pub const WIDTH: usize = 1200;
pub const HEIGHT: usize = 630;
const BACKGROUND: [u8; 3] = [0x10, 0x14, 0x1c];
/// The number of opacity levels of each colour, for smooth edges.
const SHADES: u8 = 32;

pub type Face = PxScaleFont<FontRef<'static>>;

#[derive(Clone, Copy)]
pub enum Colour {
    Bright,
    Plain,
    Faint,
    Red,
    Green,
    Blue,
}

/// The value of each [`Colour`], in the order of its variants.
const RGB: [[u8; 3]; 6] = [
    [0xff, 0xff, 0xff],
    [0xdd, 0xe3, 0xee],
    [0x8d, 0x99, 0xae],
    [0xff, 0x6b, 0x6b],
    [0x51, 0xcf, 0x86],
    [0x5c, 0xad, 0xff],
];

pub struct Canvas(Vec<u8>);

impl Canvas {
    pub fn new() -> Self {
        Self(vec![0; WIDTH * HEIGHT])
    }

    pub fn fill(&mut self, (left, top): (usize, usize), (width, height): (usize, usize), colour: Colour) {
        for row in self.0.chunks_mut(WIDTH).skip(top).take(height) {
            row[left..left + width].fill(colour as u8 * SHADES + SHADES - 1);
        }
    }

    /// Draws one line of text on `baseline`, and returns the position of its right edge.
    pub fn write(
        &mut self,
        text: &str,
        face: &Face,
        (mut left, baseline): (f32, f32),
        colour: Colour,
    ) -> f32 {
        for character in text.chars() {
            let id = face.glyph_id(character);
            if let Some(outline) =
                face.outline_glyph(id.with_scale_and_position(face.scale, point(left, baseline)))
            {
                let corner = outline.px_bounds().min;
                outline.draw(|x, y, coverage| {
                    self.blend_pixel(corner.x + x as f32, corner.y + y as f32, coverage, colour)
                });
            }
            left += face.h_advance(id);
        }
        left
    }

    fn blend_pixel(&mut self, x: f32, y: f32, coverage: f32, colour: Colour) {
        if (0.0..WIDTH as f32).contains(&x) && (0.0..HEIGHT as f32).contains(&y) {
            let pixel = &mut self.0[y as usize * WIDTH + x as usize];
            let shade = (coverage.clamp(0.0, 1.0) * f32::from(SHADES - 1)).round() as u8;
            if shade > *pixel % SHADES {
                *pixel = colour as u8 * SHADES + shade;
            }
        }
    }

    pub fn png(&self) -> Result<Vec<u8>, png::EncodingError> {
        let mix = |colour: [u8; 3], shade: u8| {
            let share = f32::from(shade) / f32::from(SHADES - 1);
            [0, 1, 2]
                .map(|at| (f32::from(BACKGROUND[at]) * (1.0 - share) + f32::from(colour[at]) * share) as u8)
        };
        let palette =
            RGB.into_iter().flat_map(|colour| (0..SHADES).flat_map(move |shade| mix(colour, shade)));
        let mut bytes = Vec::new();
        let mut encoder = png::Encoder::new(&mut bytes, WIDTH as u32, HEIGHT as u32);
        encoder.set_color(png::ColorType::Indexed);
        encoder.set_palette(palette.collect::<Vec<_>>());
        encoder.set_filter(png::Filter::NoFilter);
        let mut writer = encoder.write_header()?;
        writer.write_image_data(&self.0)?;
        writer.finish()?;
        Ok(bytes)
    }
}
