//! The commands that pages offer for copying.

use http::Method;
use tollmesh_core::money::Usd;

/// One word for a POSIX shell, whatever it holds.
pub(super) fn quoted(word: &str) -> String {
    let is_plain = word.chars().all(|letter| letter.is_ascii_alphanumeric() || "/-_.:".contains(letter));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

/// Buys one call to `target`, which is a path of the gateway or a URL to fetch through it.
pub(super) fn fetch(gateway: &str, max_price: Usd, method: &Method, target: &str) -> String {
    let price = if max_price == Usd::ZERO { String::new() } else { format!("--max-price {max_price} ") };
    let method =
        if method == Method::GET { String::new() } else { format!("-X {} ", quoted(method.as_str())) };
    format!("tollmesh fetch --gateway {} {price}{method}{}", quoted(gateway), quoted(target))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_a_quoted_word_as_it_was() {
        for word in ["/t/a/b", "/a?b=1&c=2", "it's $HOME `id` \\ \"x\"", "''"] {
            let script = format!("printf %s {}", quoted(word));
            let printed = std::process::Command::new("sh").args(["-c", &script]).output().unwrap();
            assert_eq!(printed.stdout, word.as_bytes());
        }
    }
}
