//! Full-text search of an account's questions. A question matches if every word of the search is the start of
//! one of its words.

use std::collections::BTreeSet;
use std::ops::Range;

use super::rows::row;
use crate::record::{Record, Status, record_row};
use crate::store::{KeyRange, ReadRows, Store, StoreError, Transaction, sortable_number};

/// Only this many characters of a word are indexed.
const WORD_CHARS_MAX: usize = 32;
/// The most words of one question that are indexed, which bounds the rows that a debate writes.
const WORDS_MAX: usize = 20_000;
/// If a word of the search has fewer matches than this, their questions are checked directly. That avoids
/// reading the many index rows of a common word.
const CANDIDATES_MAX: usize = 200;

/// Whether the character is from a script with no spaces between words: Thai, Lao, Tibetan, Burmese, Khmer,
/// Chinese or Japanese. Each such character is indexed as a word.
fn is_word_by_itself(character: char) -> bool {
    matches!(character, '\u{e00}'..='\u{109f}' | '\u{1780}'..='\u{17ff}' | '\u{3040}'..='\u{9fff}' | '\u{20000}'..)
}

fn words(text: &str) -> BTreeSet<String> {
    let mut spaced = String::new();
    for character in text.to_lowercase().chars() {
        match character {
            _ if !character.is_alphanumeric() => spaced.push(' '),
            _ if is_word_by_itself(character) => spaced.extend([' ', character, ' ']),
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

pub fn index(transaction: &mut Transaction, account: &str, number: u64, record: &Record) {
    for word in words(&record.question) {
        transaction.put(
            format!("history-word/{account}/{word}/{}", sortable_number(number)),
            &(number, record.status),
        );
    }
}

/// Returns the numbers of the debates that match `text`. The work grows with the matches of its words, or
/// only with those of a rare word if it has one.
pub async fn find(
    store: &Store,
    account: &str,
    text: &str,
    numbers: &Range<u64>,
    status: Option<Status>,
) -> Result<BTreeSet<u64>, StoreError> {
    let wanted = words(text);
    let matches = async |word: &str, limit: usize| {
        let range = KeyRange::under(format!("history-word/{account}/{word}"));
        let rows: Vec<(u64, Status)> = store.values(&range, limit).await?;
        let passes =
            |(number, its): &&(u64, Status)| numbers.contains(number) && status.is_none_or(|one| one == *its);
        let found: BTreeSet<u64> = rows.iter().filter(passes).map(|(number, _)| *number).collect();
        Ok::<_, StoreError>((found, rows.len() < limit))
    };
    for word in &wanted {
        let (candidates, true) = matches(word, CANDIDATES_MAX).await? else { continue };
        let mut found = BTreeSet::new();
        for number in candidates {
            let id: String = store.get_required(&row(account, None, number)).await?;
            let has = words(&store.get_required::<Record>(&record_row(&id)).await?.question);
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
