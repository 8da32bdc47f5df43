//! Cuts the text after `dasd:` into a path and options. `vdm-dasd` knows what the options mean.
//!
//! Options follow a `?` and are joined by `&`, or follow spaces as in a Hercules configuration
//! file. File names may hold the same characters, so one ends only where the rest looks like
//! options. Double quotes settle any doubt, and the canonical text has them wherever there is some.

use std::path::Path;
use std::{fmt, fs};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the file name {0} has no closing quote")]
pub struct UnclosedQuote(pub String);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DasdText {
    pub path: String,
    /// Each name, in lower case, with what follows its `=`.
    pub options: Vec<(String, Option<String>)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Name {
    Image,
    /// Of shadow files.
    Template,
}

fn is_separator(character: char) -> bool {
    character == '&' || character == ' '
}

fn looks_like_options(text: &str) -> bool {
    for token in text.split(is_separator) {
        let (word, value) = token.split_once('=').unwrap_or((token, ""));
        if token == "#" || word.trim_start_matches('"').eq_ignore_ascii_case("sf") {
            break;
        }
        let is_word =
            word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-#".contains(&byte));
        if !is_word || value.contains('/') {
            return false;
        }
    }
    true
}

impl Name {
    fn separator(self) -> char {
        if self == Self::Image { '?' } else { '&' }
    }

    /// Whether the name in `text` ends at the space or separator at `at`.
    fn ends_at(self, text: &str, at: usize) -> bool {
        let (file, rest) = (text[..at].rsplit('/').next().unwrap_or_default(), &text[at + 1..]);
        // A mistyped option must be refused. As part of a template, it would hide the shadows.
        let is_complete = file.contains('*') || (file.contains('.') && !rest.contains(['/', '*']));
        (self == Self::Template && is_complete) || looks_like_options(rest)
    }

    /// Where the name at the start of `text` ends, if spaces are part of it.
    fn end_with_spaces(self, text: &str) -> usize {
        let mut separators = text.match_indices(self.separator()).map(|(at, _)| at);
        separators.find(|&at| self.ends_at(text, at)).unwrap_or(text.len())
    }

    /// The space in `name` from which on it is really options.
    fn first_option(self, name: &str) -> Option<usize> {
        name.match_indices(' ').map(|(at, _)| at).find(|&at| self.ends_at(name, at))
    }

    /// Whether the image exists, or a file that differs from the template only in its number.
    fn exists(self, name: &str) -> bool {
        let path = Path::new(name);
        let (Self::Template, Some(directory), Some(file)) = (self, path.parent(), path.file_name())
        else {
            return path.exists();
        };
        let file = file.as_encoded_bytes();
        fs::read_dir(Path::new(".").join(directory)).into_iter().flatten().flatten().any(|entry| {
            let other = entry.file_name().into_encoded_bytes();
            other.len() == file.len() && other.iter().zip(file).filter(|(a, b)| a != b).count() <= 1
        })
    }

    /// The name at the start of `text`, and the rest.
    fn take(self, text: &str) -> Result<(String, &str), UnclosedQuote> {
        if let Some(quoted) = text.strip_prefix('"') {
            return unquote(quoted).ok_or_else(|| UnclosedQuote(text.into()));
        }
        let whole = &text[..self.end_with_spaces(text)];
        let end = self.first_option(whole).filter(|_| !self.exists(whole)).unwrap_or(whole.len());
        Ok((text[..end].into(), &text[end..]))
    }

    fn write(self, f: &mut fmt::Formatter<'_>, name: &str) -> fmt::Result {
        if name.starts_with('"')
            || name.contains(self.separator())
            || self.first_option(name).is_some()
        {
            write!(f, "\"{}\"", name.replace('"', "\"\""))
        } else {
            f.write_str(name)
        }
    }
}

/// `text` follows an opening quote. Two quotes stand for one.
fn unquote(mut text: &str) -> Option<(String, &str)> {
    let mut name = String::new();
    loop {
        let (part, rest) = text.split_once('"')?;
        name += part;
        let Some(more) = rest.strip_prefix('"') else { return Some((name, rest)) };
        name.push('"');
        text = more;
    }
}

fn split_option(token: &str) -> (String, Option<String>) {
    let (name, value) = token.split_once('=').map_or((token, None), |(n, v)| (n, Some(v.into())));
    (name.to_ascii_lowercase(), value)
}

impl std::str::FromStr for DasdText {
    type Err = UnclosedQuote;

    fn from_str(text: &str) -> Result<Self, UnclosedQuote> {
        let (path, rest) = Name::Image.take(text)?;
        let (mut rest, mut options) = (rest.strip_prefix('?').unwrap_or(rest), Vec::new());
        loop {
            let follows_space = rest.starts_with(' ');
            rest = rest.trim_start_matches(is_separator);
            if rest.is_empty() || (follows_space && rest.starts_with('#')) {
                return Ok(Self { path, options });
            }
            // Hercules has its quotes around the whole option.
            if let Some(quoted) = rest.strip_prefix('"') {
                let (token, after) = unquote(quoted).ok_or_else(|| UnclosedQuote(rest.into()))?;
                options.push(split_option(&token));
                rest = after;
                continue;
            }
            let token = rest.split(is_separator).next().unwrap_or_default();
            let (name, value) = split_option(token);
            if name == "sf" && value.is_some() {
                let (template, after) = Name::Template.take(&rest["sf=".len()..])?;
                options.push((name, Some(template)));
                rest = after;
            } else {
                options.push((name, value));
                rest = &rest[token.len()..];
            }
        }
    }
}

impl fmt::Display for DasdText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Name::Image.write(f, &self.path)?;
        for (index, (name, value)) in self.options.iter().enumerate() {
            write!(f, "{}{name}", if index == 0 { '?' } else { '&' })?;
            match value {
                Some(template) if name == "sf" => {
                    f.write_str("=")?;
                    Name::Template.write(f, template)?;
                }
                Some(value) => write!(f, "={value}")?,
                None => {}
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_end_where_options_begin() {
        for (typed, canonical) in [
            ("v.cckd?sf=v_*.cckd ro", "v.cckd?sf=v_*.cckd&ro"),
            ("v.cckd?sf=v_1.cckd  RO cu=3990-3", "v.cckd?sf=v_1.cckd&ro&cu=3990-3"),
            ("v.cckd ro SF=d/v_*.cckd # see a/b.txt", "v.cckd?ro&sf=d/v_*.cckd"),
            ("v.cckd?sf=v_1.cckd ro #boot", "v.cckd?sf=v_1.cckd&ro"),
            ("v.cckd?sf=v_*.cckd x.y", "v.cckd?sf=v_*.cckd&x.y"),
            ("v.cckd?sf=v_1.cckd read_only", "v.cckd?sf=v_1.cckd&read_only"),
            ("v.cckd?typo&sf=/d/s", "v.cckd?typo&sf=/d/s"),
            (
                "/my ro dir/a b.ckd?sf=/my ro dir/a b_*.x",
                "/my ro dir/a b.ckd?sf=/my ro dir/a b_*.x",
            ),
            ("/vol #1/v.cckd", "/vol #1/v.cckd"),
            (r#"v.cckd "sf=a b/s_*" ro"#, "v.cckd?sf=a b/s_*&ro"),
            ("a&b.cckd?ro", "a&b.cckd?ro"),
            ("what?.cckd", r#""what?.cckd""#),
            ("/a?b&c/v.ckd?sf=/a?b&c/s_*&ro", r#""/a?b&c/v.ckd"?sf="/a?b&c/s_*"&ro"#),
            (r#""a ro" sf="b ""c"" ro" ro"#, r#""a ro"?sf="b ""c"" ro"&ro"#),
        ] {
            let text: DasdText = typed.parse().unwrap();
            assert_eq!(text.to_string(), canonical);
            assert_eq!(canonical.parse(), Ok(text));
        }
        assert!("v.cckd?sf=\"open".parse::<DasdText>().is_err());
    }

    #[test]
    fn files_whose_names_end_like_options_are_still_found() {
        let directory = tempfile::tempdir().unwrap();
        let path = |name| directory.path().join(name).display().to_string();
        fs::write(path("old disk"), "").unwrap();
        fs::write(path("v_1.cckd ro"), "").unwrap();
        let (image, template) = (path("old disk"), path("v_*.cckd ro"));
        let text: DasdText = format!("{image}?sf={template}").parse().unwrap();
        assert_eq!(text, DasdText { path: image, options: vec![("sf".into(), Some(template))] });
    }
}
