//! Full-text search of an account's questions. A question matches if every word of the search is the start of
//! one of its words.
//!
//! A short question has a row for each word, so it is found without reading the others. That would take fifty times
//! the size of a long question, so its words are kept in one row, and a search reads all such rows of the account.

use std::collections::BTreeSet;
use std::ops::Range;

use super::rows::row;
use crate::record::{Record, Status, record_row};
use crate::store::{KeyRange, ReadRows, Store, StoreError, Transaction, sortable_number};

/// Only this many characters of a word are indexed.
const WORD_CHARS_MAX: usize = 32;
/// The most words of one question that are indexed, which bounds the row that a debate writes.
const WORDS_MAX: usize = 20_000;
/// A question with more different words than this counts as long.
const SHORT_WORDS_MAX: usize = 64;
/// How many long questions a search holds in memory at once.
const PAGE_ROWS: usize = 16;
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

fn word_row(account: &str, word: &str, number: u64) -> String {
    format!("history-word/{account}/{word}/{}", sortable_number(number))
}

fn text_row(account: &str, number: u64) -> String {
    format!("history-text/{account}/{}", sortable_number(number))
}

pub fn index(transaction: &mut Transaction, account: &str, number: u64, record: &Record) {
    let words = words(&record.question);
    if words.len() > SHORT_WORDS_MAX {
        let text: String = words.iter().flat_map(|word| [" ", word]).collect();
        return transaction.put(text_row(account, number), &(number, record.status, text));
    }
    for word in words {
        transaction.put(word_row(account, &word, number), &(number, record.status));
    }
}

pub async fn remove(
    transaction: &mut Transaction,
    account: &str,
    number: u64,
    record: &Record,
) -> Result<(), StoreError> {
    // Release 1 gave every question a row for each word, so its length does not tell which rows it has.
    if transaction.bytes(&text_row(account, number)).await?.is_some() {
        transaction.delete(text_row(account, number));
    } else {
        words(&record.question).iter().for_each(|word| transaction.delete(word_row(account, word, number)));
    }
    Ok(())
}

/// Returns the numbers of the debates that match `text`.
pub async fn find(
    store: &Store,
    account: &str,
    text: &str,
    numbers: &Range<u64>,
    status: Option<Status>,
) -> Result<BTreeSet<u64>, StoreError> {
    let wanted = words(text);
    let mut found = find_short(store, account, &wanted, numbers, status).await?;
    let starts: Vec<_> = wanted.iter().map(|word| format!(" {word}")).collect();
    let mut rest = KeyRange::between(text_row(account, numbers.start), text_row(account, numbers.end));
    while !starts.is_empty()
        && let page = store.range::<(u64, Status, String)>(&rest, PAGE_ROWS).await?
        && let Some((last, _)) = page.last()
    {
        rest = rest.past(last);
        for (_, (number, its, text)) in &page {
            let is_match =
                status.is_none_or(|one| one == *its) && starts.iter().all(|start| text.contains(start));
            found.extend(is_match.then_some(number));
        }
    }
    Ok(found)
}

/// Searches the rows of single words. The work grows with the matches of the `wanted` words, or only with those of a
/// rare word if there is one.
async fn find_short(
    store: &Store,
    account: &str,
    wanted: &BTreeSet<String>,
    numbers: &Range<u64>,
    status: Option<Status>,
) -> Result<BTreeSet<u64>, StoreError> {
    let matches = async |word: &str, limit: usize| {
        let range = KeyRange::under(format!("history-word/{account}/{word}"));
        let rows: Vec<(u64, Status)> = store.values(&range, limit).await?;
        let passes =
            |(number, its): &&(u64, Status)| numbers.contains(number) && status.is_none_or(|one| one == *its);
        let found: BTreeSet<u64> = rows.iter().filter(passes).map(|(number, _)| *number).collect();
        Ok::<_, StoreError>((found, rows.len() < limit))
    };
    for word in wanted {
        let (candidates, true) = matches(word, CANDIDATES_MAX).await? else { continue };
        let mut found = BTreeSet::new();
        for number in candidates {
            // A debate can be pruned while it is being searched.
            let Some(id) = store.get::<String>(&row(account, None, number)).await? else { continue };
            let Some(record) = store.get::<Record>(&record_row(&id)).await? else { continue };
            let has = words(&record.question);
            let begins_one =
                |word: &String| has.range(word.clone()..).next().is_some_and(|one| one.starts_with(word));
            found.extend(wanted.iter().all(begins_one).then_some(number));
        }
        return Ok(found);
    }
    let mut found: Option<BTreeSet<u64>> = None;
    for word in wanted {
        let (these, _) = matches(word, usize::MAX).await?;
        found = Some(match found {
            Some(found) => &found & &these,
            None => these,
        });
    }
    Ok(found.unwrap_or_default())
}
