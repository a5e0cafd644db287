//! Reads what models wrote. What does not parse is kept as prose, and a number that is missing or out of
//! its range is no number.

use serde_json::Value;

use super::event::{Analysis, Answer, Claim, Grade, Kind, Scores, Verdict};
use super::shapes::{CLAIMS_MAX, DISPUTES_MAX, GRADES, SCORES};

/// A model that was not held to the schema may list more than it was asked for.
const LENIENCE: usize = 2;

/// What follows the thinking that some local models write first.
fn spoken(reply: &str) -> &str {
    let reply = reply.trim();
    let after = reply.strip_prefix("<think>").and_then(|rest| rest.split_once("</think>"));
    after.map(|(_, spoken)| spoken.trim()).filter(|spoken| !spoken.is_empty()).unwrap_or(reply)
}

/// The first JSON object, even in a code fence or after a few words. `Null` if there is none.
fn object(reply: &str) -> Value {
    let reply = spoken(reply);
    let from = &reply[reply.find('{').unwrap_or(reply.len())..];
    serde_json::Deserializer::from_str(from).into_iter().next().and_then(Result::ok).unwrap_or_default()
}

/// The `answer` of an object that was cut short.
fn salvage(reply: &str) -> Option<String> {
    let (_, rest) = reply.split_once("\"answer\"").filter(|(before, _)| before.contains('{'))?;
    let rest = rest.trim_start().strip_prefix(':')?.trim_start();
    // The cut may have split an escape, the longest of which is a surrogate pair.
    (0..=12).filter_map(|dropped| rest.get(..rest.len().checked_sub(dropped)?)).find_map(|kept| {
        let closed = format!("{kept}\"");
        serde_json::Deserializer::from_str(&closed).into_iter().next()?.ok()
    })
}

fn main_text(reply: &str, json: &Value) -> String {
    let field = json["answer"].as_str().map(str::to_owned).or_else(|| salvage(spoken(reply)));
    field.as_deref().map(str::trim).filter(|text| !text.is_empty()).unwrap_or(spoken(reply)).to_owned()
}

fn words(value: &Value) -> String {
    value.as_str().unwrap_or_default().trim().to_owned()
}

fn number(value: &Value, most: u8) -> Option<f64> {
    let number = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok());
    number.filter(|number| (0.0..=f64::from(most)).contains(number))
}

fn four(json: &Value, names: [&str; 4], most: u8) -> Option<[u8; 4]> {
    let [a, b, c, d] = names.map(|name| number(&json[name], most).map(|number| number.round() as u8));
    Some([a?, b?, c?, d?])
}

fn claims(json: &Value) -> Vec<Claim> {
    let claims = json["key_claims"].as_array().into_iter().flatten().map(|claim| Claim {
        text: words(claim.get("claim").unwrap_or(claim)),
        confidence: number(&claim["confidence"], 1),
        change: (claim["changed"] == true).then(|| words(&claim["reason"])),
    });
    claims.filter(|claim| !claim.text.is_empty()).take(CLAIMS_MAX * LENIENCE).collect()
}

pub fn prose(reply: &str) -> Answer {
    Answer { text: spoken(reply).to_owned(), ..Answer::default() }
}

pub fn answer(reply: &str) -> Answer {
    let json = object(reply);
    Answer {
        text: main_text(reply, &json),
        claims: claims(&json),
        confidence: number(&json["confidence"], 1),
        learned: words(&json["what_i_learned"]),
        corrected: words(&json["what_i_corrected"]),
        disputed: words(&json["still_disagree_on"]),
    }
}

pub fn kind(reply: &str) -> Kind {
    let name = words(&object(reply)["question_type"]);
    Kind::ALL
        .into_iter()
        .find(|kind| format!("{kind:?}").eq_ignore_ascii_case(&name))
        .unwrap_or(Kind::General)
}

pub fn scores(reply: &str) -> Option<Scores> {
    let [stance_alignment, empirical_overlap, framework_agreement, confidence_convergence] =
        four(&object(reply), SCORES, 25)?;
    Some(Scores { stance_alignment, empirical_overlap, framework_agreement, confidence_convergence })
}

pub fn analysis(reply: &str) -> Option<Analysis> {
    let json = object(reply);
    let list = |name: &str, most: usize| {
        let claims = json[name].as_array()?.iter().map(|claim| words(claim.get("claim").unwrap_or(claim)));
        Some(claims.filter(|claim| !claim.is_empty()).take(most * LENIENCE).collect())
    };
    let (agreed, disputed) = (list("consensus", CLAIMS_MAX)?, list("disagreements", DISPUTES_MAX)?);
    Some(Analysis { agreed, disputed, prose: None })
}

/// Whether a claim is resolved, and the judge's words on it.
pub fn ruling(reply: &str) -> (bool, String) {
    let json = object(reply);
    (json["resolved"] == true, main_text(reply, &json))
}

pub fn verdict(reply: &str) -> Verdict {
    let json = object(reply);
    Verdict {
        text: main_text(reply, &json),
        headline: Some(words(&json["verdict"])).filter(|headline| !headline.is_empty()),
        claims: claims(&json),
        confidence: number(&json["confidence"], 1),
        strong_ground: words(&json["strong_ground"]),
        fault_lines: words(&json["fault_lines"]),
        blind_spots: words(&json["blind_spots"]),
        your_call: words(&json["your_call"]),
    }
}

pub fn grades(reply: &str, names: &[&str]) -> Vec<Grade> {
    let json = object(reply);
    let grade = |&name: &&str| {
        let [factual_accuracy, logical_consistency, evidence_quality, trajectory_score] =
            four(&json[name], GRADES, 100)?;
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
    fn json_is_found_in_a_fence_and_after_thinking() {
        let reply = "<think>{hm}</think>Here:\n```json\n{\"answer\": \"Yes\", \"confidence\": \"0.5\"}\n```";
        assert_eq!(answer(reply), Answer { text: "Yes".into(), confidence: Some(0.5), ..Answer::default() });
        assert_eq!(answer("Use {} for a set."), prose("Use {} for a set."));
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
