//! Separates a model's answer from the thinking that some servers leave in front of it.
//!
//! Thinking is usually between a pair of tags. But some chat templates put the opening tag in the prompt, so
//! the reply has only the closing one, and until that arrives the thinking looks like an answer.

const TAGS: [(&str, &str); 3] =
    [("<think>", "</think>"), ("<thinking>", "</thinking>"), ("<thought>", "</thought>")];
const OPENING: &str = TAGS[0].0;
const CLOSING: &str = TAGS[0].1;

/// Returns the answer in a whole reply. It is empty if the thinking never ended.
pub fn answer_in(reply: &str) -> &str {
    let start = reply.trim_start();
    match TAGS.iter().find(|(opening, _)| start.starts_with(opening)) {
        Some((_, closing)) => start.split_once(closing).map_or("", |(_, answer)| answer.trim_start()),
        None => after_lone_closing_tag(start).unwrap_or(start),
    }
}

/// Returns the text after a closing tag that nothing opened. A tag inside a JSON reply is only being quoted.
pub fn after_lone_closing_tag(reply: &str) -> Option<&str> {
    let (before, answer) = reply.split_once(CLOSING)?;
    (!before.contains(OPENING) && !before.trim_start().starts_with("{\"")).then(|| answer.trim_start())
}

/// Finds where the answer starts in a reply that is still arriving.
#[derive(Default)]
pub struct AnswerFinder {
    /// If set, text that no tag opened is held back too, because a lone closing tag may follow it.
    pub expects_lone_closing_tag: bool,
    /// How much of the reply is known to have no closing tag.
    searched: usize,
    start: Option<usize>,
}

impl AnswerFinder {
    /// Returns the part of `reply` that is safe to show. Each call must pass all of the reply so far.
    pub fn answer_so_far<'a>(&mut self, reply: &'a str) -> &'a str {
        self.start = self.start.or_else(|| self.find_start(reply));
        self.start.map_or("", |start| reply[start..].trim_start())
    }

    fn find_start(&mut self, reply: &str) -> Option<usize> {
        let start = reply.trim_start();
        let closing = match TAGS.iter().find(|(opening, _)| start.starts_with(opening)) {
            Some((_, closing)) => closing,
            None if TAGS.iter().any(|(opening, _)| opening.starts_with(start)) => return None,
            None if self.expects_lone_closing_tag => CLOSING,
            None => return Some(0),
        };
        let from = reply.floor_char_boundary(self.searched.saturating_sub(closing.len()));
        self.searched = reply.len();
        reply[from..].find(closing)?;
        let answer = answer_in(reply);
        // A tag that is only quoted ends no thinking, and what follows it is held back like the rest.
        (answer.len() < start.len()).then(|| reply.len() - answer.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_thinking_is_shown_wherever_the_reply_is_split() {
        for reply in ["<think>é?</think>\n\nYes é", " <thought>a</thought>Yes é", "Hm, é.</think> Yes é"]
        {
            assert_eq!(answer_in(reply), "Yes é");
            let mut finder = AnswerFinder { expects_lone_closing_tag: true, ..AnswerFinder::default() };
            for (end, _) in reply.char_indices() {
                assert!("Yes é".starts_with(finder.answer_so_far(&reply[..end])), "{reply} at {end}");
            }
            assert_eq!(finder.answer_so_far(reply), "Yes é");
        }
        assert_eq!(answer_in("<think>and on and on"), "");
    }

    #[test]
    fn tags_that_an_answer_quotes_are_kept() {
        for reply in
            ["Write <think> and then </think>.", r#"{"answer": "It ends at </think>."}"#, "<b>Yes</b>"]
        {
            assert_eq!((answer_in(reply), AnswerFinder::default().answer_so_far(reply)), (reply, reply));
        }
    }
}
