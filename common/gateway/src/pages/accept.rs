//! Telling a browser's navigation from a program's call.

use http::HeaderMap;
use http::header::ACCEPT;

/// Whether `Accept` names HTML, and ranks it above JSON. A tie goes to JSON.
pub(super) fn prefers_html(headers: &HeaderMap) -> bool {
    let accept = headers.get(ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let quality = |wanted: &str| {
        accept.split(',').find_map(|range| {
            let mut parts = range.split(';').map(str::trim);
            parts.next().filter(|name| name.eq_ignore_ascii_case(wanted))?;
            let given = parts.find_map(|part| part.strip_prefix("q=").or_else(|| part.strip_prefix("Q=")));
            Some(given.map_or(1.0, |number| number.parse::<f32>().unwrap_or(0.0)))
        })
    };
    let Some(html) = quality("text/html") else { return false };
    let json = ["application/json", "application/*", "*/*"].into_iter().find_map(quality).unwrap_or(0.0);
    // Java's HttpURLConnection asks for HTML first by default, in a header with a bare `*` that no browser sends.
    html > json && quality("*").is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_preference_for_html_gets_a_page() {
        for (accept, is_page) in [
            ("text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,*/*;q=0.8", true),
            (" TEXT/HTML ", true),
            ("application/json; Q=0.5, text/html;level=1", true),
            ("", false),
            ("*/*", false),
            ("text/*", false),
            ("application/json, text/html", false),
            ("text/html;q=0", false),
            ("text/html;q=NaN", false),
            ("text/html;q=0.9, */*", false),
            ("text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2", false),
        ] {
            let headers = HeaderMap::from_iter([(ACCEPT, accept.parse().unwrap())]);
            assert_eq!(prefers_html(&headers), is_page, "{accept}");
        }
    }
}
