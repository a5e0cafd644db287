//! Full-text search: a question matches if each word of the search begins one of its words.

use std::collections::BTreeSet;
use std::ops::Range;

use super::{record_row, row};
use crate::record::{Record, Status};
use crate::store::{Read, Span, Store, StoreError, Transaction, ordinal};

/// Longer words are told apart only by this much of them.
const WORD_CHARS_MAX: usize = 32;
/// Of one question, which bounds the rows that a debate writes.
const WORDS_MAX: usize = 20_000;
/// Up to this many candidates are checked against their questions, sparing a common word's rows.
const FEW: usize = 200;

/// Scripts that put no spaces between words: Thai to Khmer, and Chinese and Japanese.
fn stands_alone(character: char) -> bool {
    matches!(character, '\u{e00}'..='\u{109f}' | '\u{1780}'..='\u{17ff}' | '\u{3040}'..='\u{9fff}' | '\u{20000}'..)
}

fn words(text: &str) -> BTreeSet<String> {
    let mut spaced = String::new();
    for character in text.to_lowercase().chars() {
        match character {
            _ if !character.is_alphanumeric() => spaced.push(' '),
            _ if stands_alone(character) => spaced.extend([' ', character, ' ']),
            _ => spaced.push(character),
        }
    }
    let mut words = BTreeSet::new();
    for word in spaced.split_whitespace() {
        if words.len() < WORDS_MAX {
            words.insert(word.chars().take(WORD_CHARS_MAX).collect());
        }
    }
    words
}

pub fn index(change: &mut Transaction, account: &str, number: u64, record: &Record) {
    for word in words(&record.question) {
        change.put(format!("history-word/{account}/{word}/{}", ordinal(number)), &(number, record.status));
    }
}

/// Its work grows with the number of matches of its words, or of its rarest if those are few.
pub async fn find(
    store: &Store,
    account: &str,
    text: &str,
    numbers: &Range<u64>,
    status: Option<Status>,
) -> Result<BTreeSet<u64>, StoreError> {
    let wanted = words(text);
    let matches = async |word: &str, limit: usize| {
        let span = Span::under(format!("history-word/{account}/{word}"));
        let rows: Vec<(u64, Status)> = store.values(&span, limit).await?;
        let passes =
            |(number, its): &&(u64, Status)| numbers.contains(number) && status.is_none_or(|one| one == *its);
        let found: BTreeSet<u64> = rows.iter().filter(passes).map(|(number, _)| *number).collect();
        Ok::<_, StoreError>((found, rows.len() < limit))
    };
    for word in &wanted {
        let (candidates, true) = matches(word, FEW).await? else { continue };
        let mut found = BTreeSet::new();
        for number in candidates {
            let id: String = store.expect(&row(account, None, number)).await?;
            let has = words(&store.expect::<Record>(&record_row(&id)).await?.question);
            let begins_one =
                |word: &String| has.range(word.clone()..).next().is_some_and(|one| one.starts_with(word));
            found.extend(wanted.iter().all(begins_one).then_some(number));
        }
        return Ok(found);
    }
    let mut found: Option<BTreeSet<u64>> = None;
    for word in &wanted {
        let (these, _) = matches(word, usize::MAX).await?;
        found = Some(match found {
            Some(found) => &found & &these,
            None => these,
        });
    }
    Ok(found.unwrap_or_default())
}
