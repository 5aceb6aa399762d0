//! What is wrong with a file, and what to do about it.

use std::fmt::{self, Write};
use std::path::{Path, PathBuf};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A fault in a file. A warning has the same form.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Details {
    path: PathBuf,
    /// Its number, from 1, and its text.
    line: Option<(usize, String)>,
    cause: String,
    suggestion: Option<String>,
}

impl Error {
    /// A fault of the file as a whole.
    pub fn new(path: &Path, cause: impl fmt::Display) -> Self {
        let cause = printable(&cause.to_string());
        Self(Box::new(Details { path: path.into(), line: None, cause, suggestion: None }))
    }

    pub fn suggest(mut self, suggestion: impl fmt::Display) -> Self {
        self.0.suggestion = Some(printable(&suggestion.to_string()));
        self
    }

    pub(super) fn on_line(mut self, number: usize, text: &str) -> Self {
        self.0.line = Some((number, printable(text.trim())));
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details { path, line, cause, suggestion } = &*self.0;
        let path = printable(&path.to_string_lossy());
        match line {
            Some((number, text)) => write!(f, "{path}:{number}: {cause}\n{number:>6} | {text}")?,
            None => write!(f, "{path}: {cause}")?,
        }
        suggestion.iter().try_for_each(|suggestion| write!(f, "\n  help: {suggestion}"))
    }
}

impl std::error::Error for Error {}

/// Makes a file's text fit for a terminal or a log: short, inert, and without a misplaced key.
fn printable(text: &str) -> String {
    const MOST_CHARS: usize = 500;
    const KEY_LIKE_DIGITS: usize = 48;

    let mut shown = String::new();
    let chars: Vec<char> = text.chars().take(MOST_CHARS).collect();
    for run in chars.chunk_by(|a, b| a.is_ascii_hexdigit() && b.is_ascii_hexdigit()) {
        match run {
            _ if run.len() >= KEY_LIKE_DIGITS => shown.push_str("<hidden>"),
            ['\t'] => shown.push(' '),
            [c] if c.is_control() || is_invisible(*c) => {
                _ = write!(shown, "{}", c.escape_unicode())
            }
            _ => shown.extend(run),
        }
    }
    if text.chars().nth(MOST_CHARS).is_some() {
        shown.push_str("...");
    }
    shown
}

/// Spaces and direction marks that come along when text is pasted from a page.
pub(super) fn is_invisible(c: char) -> bool {
    matches!(c, '\u{a0}' | '\u{2000}'..='\u{200f}' | '\u{2028}'..='\u{202f}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_gives_file_line_cause_and_suggestion() {
        let error =
            Error::new(Path::new("a.toml"), "too high").on_line(7, " x = 9").suggest("try 8");
        assert_eq!(error.to_string(), "a.toml:7: too high\n     7 | x = 9\n  help: try 8");
    }

    #[test]
    fn quoted_text_is_inert_short_and_keeps_secrets() {
        assert_eq!(printable("a\x1b[2J\u{202e}"), "a\\u{1b}[2J\\u{202e}");
        assert_eq!(printable(&format!("key = '{}'", "a5".repeat(32))), "key = '<hidden>'");
        assert_eq!(printable(&"x".repeat(9000)).len(), 503);
    }
}
