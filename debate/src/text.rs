//! Shortening text for people to read.

/// Puts `text` on one line of at most `chars_max` characters. Longer text is cut, between words if possible,
/// and ends with an ellipsis.
pub fn clip(text: &str, chars_max: usize) -> String {
    let spaced = text.split_whitespace().flat_map(|word| [" ", word]).skip(1).flat_map(str::chars);
    let mut kept: Vec<char> = spaced.take(chars_max + 1).collect();
    if kept.len() > chars_max {
        let kept_max = chars_max.saturating_sub(1);
        let space =
            kept[..=kept_max].iter().rposition(|&character| character == ' ').filter(|&at| at > kept_max / 2);
        kept.truncate(space.unwrap_or(kept_max));
        kept.push('…');
    }
    kept.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clipping_counts_characters_and_prefers_to_cut_between_words() {
        assert_eq!(clip(" déjà\r\n vu ", 7), "déjà vu");
        assert_eq!(clip("one two three four", 15), "one two three…");
        assert_eq!(clip("一二三四五六", 4), "一二三…");
    }
}
