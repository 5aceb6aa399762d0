//! Labels for people.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;
use std::sync::Arc;

/// A node's name. It is safe to print on a terminal; anywhere else it needs escaping.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Arc<str>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    #[error("a name cannot be empty")]
    Empty,
    #[error("a name holds at most {max} bytes, and this one has {0}", max = Name::MAX_LEN)]
    TooLong(usize),
    #[error("a name cannot hold the control character {0:?}")]
    Control(char),
    #[error("a name cannot begin or end with a space")]
    Padded,
    #[error("a name cannot be an IPv6 address, which commands would take for the node's address")]
    LooksLikeAddress,
}

impl Name {
    pub const MAX_LEN: usize = 64;

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Name {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        if text.is_empty() {
            Err(NameError::Empty)
        } else if text.len() > Self::MAX_LEN {
            Err(NameError::TooLong(text.len()))
        } else if let Some(control) = text.chars().find(|&c| c.is_control() || reorders_text(c)) {
            Err(NameError::Control(control))
        } else if text.trim() != text {
            Err(NameError::Padded)
        } else if text.parse::<Ipv6Addr>().is_ok() {
            Err(NameError::LooksLikeAddress)
        } else {
            Ok(Self(text.into()))
        }
    }
}

/// Line separators and direction overrides, with which a name could disguise what follows it.
fn reorders_text(c: char) -> bool {
    matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_printable_text_is_a_name() {
        for text in ["gateway", "Mühle 3", "<b>a/+/#</b>", "山"] {
            assert_eq!(text.parse::<Name>().unwrap().as_str(), text);
        }
    }

    #[test]
    fn what_could_mislead_is_refused() {
        let refusal = |text: &str| text.parse::<Name>().unwrap_err();
        assert_eq!(refusal(""), NameError::Empty);
        assert_eq!(refusal(&"x".repeat(65)), NameError::TooLong(65));
        assert_eq!(refusal("a\x1b[2J"), NameError::Control('\x1b'));
        assert_eq!(refusal("a\u{202e}b"), NameError::Control('\u{202e}'));
        assert_eq!(refusal("a "), NameError::Padded);
        assert_eq!(refusal("fd6d::1"), NameError::LooksLikeAddress);
    }
}
