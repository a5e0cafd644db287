//! Parses what the models wrote.
//!
//! Models often ignore the requested format, so parsing is lenient. A reply that is not the expected JSON is
//! kept as prose, and a number that is missing or out of range becomes `None`.

use serde_json::Value;

use super::event::{Analysis, Answer, Claim, Grade, QuestionType, Scores, Verdict};
use super::schemas::{CLAIMS_MAX, DISPUTES_MAX, GRADES, SCORES};

/// A model whose provider does not enforce the schema may list more items than it was asked for. Up to this
/// many times as many are kept.
const LIST_LENGTH_FACTOR: usize = 2;

/// Returns the first JSON object in a reply, even inside a code fence or after a few words. Returns `Null` if
/// there is none.
fn object(reply: &str) -> Value {
    let mut starts = reply.match_indices('{').map(|(at, _)| &reply[at..]);
    let json = repaired(starts.find(|rest| rest[1..].trim_start().starts_with('"')).unwrap_or_default());
    serde_json::Deserializer::from_str(&json).into_iter().next().and_then(Result::ok).unwrap_or_default()
}

/// Mends the slips that models make in JSON: a raw line break or a lone backslash in a string, and a comma before a
/// closing bracket. Valid JSON is not changed.
fn repaired(json: &str) -> String {
    let (mut mended, mut is_in_string) = (String::with_capacity(json.len()), false);
    let mut characters = json.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '\\' if is_in_string => {
                mended
                    .extend(['\\', characters.next_if(|next| "\"\\/bfnrtu".contains(*next)).unwrap_or('\\')]);
            }
            '\0'..' ' if is_in_string => mended.push_str(&format!("\\u{:04x}", u32::from(character))),
            '}' | ']' if !is_in_string => {
                mended.truncate(mended.trim_end().trim_end_matches(',').len());
                mended.push(character);
            }
            _ => {
                is_in_string ^= character == '"';
                mended.push(character);
            }
        }
    }
    mended
}

/// Recovers the `answer` string from a JSON object that the model never closed.
fn truncated_answer(reply: &str) -> Option<String> {
    let (_, rest) = reply.split_once("\"answer\"").filter(|(before, _)| before.contains('{'))?;
    let rest = rest.trim_start().strip_prefix(':')?.trim_start();
    // The cut may have split an escape. The longest escape is a surrogate pair of 12 bytes, so up to that
    // many are dropped until the string parses.
    (0..=12).filter_map(|dropped| rest.get(..rest.len().checked_sub(dropped)?)).find_map(|kept| {
        let closed = format!("{kept}\"");
        serde_json::Deserializer::from_str(&closed).into_iter().next()?.ok()
    })
}

fn main_text(reply: &str, json: &Value) -> String {
    let field = json["answer"].as_str().map(str::to_owned).or_else(|| truncated_answer(reply));
    field.as_deref().map(str::trim).filter(|text| !text.is_empty()).unwrap_or(reply.trim()).to_owned()
}

fn trimmed_text(value: &Value) -> String {
    value.as_str().unwrap_or_default().trim().to_owned()
}

fn number(value: &Value, max: u8) -> Option<f64> {
    let number = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok());
    number.filter(|number| (0.0..=f64::from(max)).contains(number))
}

/// Reads four scores from 0 to `max`. If any is missing or out of range, none is used.
fn four_scores(json: &Value, names: [&str; 4], max: u8) -> Option<[u8; 4]> {
    let [a, b, c, d] = names.map(|name| number(&json[name], max).map(|number| number.round() as u8));
    Some([a?, b?, c?, d?])
}

fn claims(json: &Value) -> Vec<Claim> {
    let claims = json["key_claims"].as_array().into_iter().flatten().map(|claim| Claim {
        text: trimmed_text(claim.get("claim").unwrap_or(claim)),
        confidence: number(&claim["confidence"], 1),
        change: (claim["changed"] == true).then(|| trimmed_text(&claim["reason"])),
    });
    claims.filter(|claim| !claim.text.is_empty()).take(CLAIMS_MAX * LIST_LENGTH_FACTOR).collect()
}

pub fn prose(reply: &str) -> Answer {
    Answer { text: reply.trim().to_owned(), ..Answer::default() }
}

pub fn answer(reply: &str) -> Answer {
    let json = object(reply);
    Answer {
        text: main_text(reply, &json),
        claims: claims(&json),
        confidence: number(&json["confidence"], 1),
        learned: trimmed_text(&json["what_i_learned"]),
        corrected: trimmed_text(&json["what_i_corrected"]),
        disputed: trimmed_text(&json["still_disagree_on"]),
    }
}

pub fn question_type(reply: &str) -> QuestionType {
    let name = trimmed_text(&object(reply)["question_type"]);
    QuestionType::ALL
        .into_iter()
        .find(|question_type| format!("{question_type:?}").eq_ignore_ascii_case(&name))
        .unwrap_or(QuestionType::General)
}

pub fn scores(reply: &str) -> Option<Scores> {
    let [stance_alignment, empirical_overlap, framework_agreement, confidence_convergence] =
        four_scores(&object(reply), SCORES, 25)?;
    Some(Scores { stance_alignment, empirical_overlap, framework_agreement, confidence_convergence })
}

pub fn analysis(reply: &str) -> Option<Analysis> {
    let json = object(reply);
    let list = |name: &str, max: usize| {
        let claims =
            json[name].as_array()?.iter().map(|claim| trimmed_text(claim.get("claim").unwrap_or(claim)));
        Some(claims.filter(|claim| !claim.is_empty()).take(max * LIST_LENGTH_FACTOR).collect())
    };
    let (agreed, disputed) = (list("consensus", CLAIMS_MAX)?, list("disagreements", DISPUTES_MAX)?);
    Some(Analysis { agreed, disputed, prose: None })
}

/// Returns whether the judge found a claim resolved, and what it said about it.
pub fn ruling(reply: &str) -> (bool, String) {
    let json = object(reply);
    (json["resolved"] == true, main_text(reply, &json))
}

pub fn verdict(reply: &str) -> Verdict {
    let json = object(reply);
    Verdict {
        text: main_text(reply, &json),
        headline: Some(trimmed_text(&json["verdict"])).filter(|headline| !headline.is_empty()),
        claims: claims(&json),
        confidence: number(&json["confidence"], 1),
        strong_ground: trimmed_text(&json["strong_ground"]),
        fault_lines: trimmed_text(&json["fault_lines"]),
        blind_spots: trimmed_text(&json["blind_spots"]),
        your_call: trimmed_text(&json["your_call"]),
    }
}

pub fn grades(reply: &str, names: &[&str]) -> Vec<Grade> {
    let json = object(reply);
    let grade = |&name: &&str| {
        let [factual_accuracy, logical_consistency, evidence_quality, trajectory_score] =
            four_scores(&json[name], GRADES, 100)?;
        Some(Grade {
            name: name.into(),
            factual_accuracy,
            logical_consistency,
            evidence_quality,
            trajectory_score,
        })
    };
    names.iter().filter_map(grade).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn json_is_found_in_a_fence_and_after_other_braces() {
        let reply = "Of {a, b}:\n```json\n{\"answer\": \"Yes\", \"confidence\": \"0.5\"}\n```";
        assert_eq!(answer(reply), Answer { text: "Yes".into(), confidence: Some(0.5), ..Answer::default() });
        assert_eq!(answer("Use {} for a set."), prose("Use {} for a set."));
    }

    #[test]
    fn nearly_valid_json_is_read() {
        let read = answer(
            "{\"answer\": \"One,]\nC:\\dir \\\"x\\\"\", \"key_claims\": [\"A\", ], \"confidence\": 0.5,\n}",
        );
        assert_eq!(
            (&read.text[..], read.claims.len(), read.confidence),
            ("One,]\nC:\\dir \"x\"", 1, Some(0.5))
        );
    }

    #[test]
    fn a_score_that_is_missing_or_out_of_range_voids_all_four() {
        let with = |last: Value| {
            let values = [json!(25), json!(0), json!(12.6), last];
            scores(&SCORES.into_iter().zip(values).collect::<Value>().to_string()).map(Scores::total)
        };
        assert_eq!(with(json!(2)), Some(40));
        for wrong in [json!(26), json!(-1), json!("high"), json!("NaN"), Value::Null] {
            assert_eq!(with(wrong), None);
        }
    }

    #[test]
    fn an_answer_cut_anywhere_keeps_the_text_before_the_cut() {
        let text = "a \"b\"\né 😀 c\\d";
        let whole = r#"{"answer": "a \"b\"\né \ud83d\ude00 c\\d", "confidence": 0.5}"#;
        for (cut, _) in whole.char_indices().skip(r#"{"answer": "a"#.len()) {
            let read = answer(&whole[..cut]);
            assert!(text.starts_with(&read.text) && !read.text.is_empty(), "{read:?} at {cut}");
            assert_eq!(read.confidence, None);
        }
        assert_eq!(answer(&whole[..whole.len() - 1]).text, text);
    }
}
