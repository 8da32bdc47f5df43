//! How wide a line may be. Output to a pipe or a file has no limit, so scripts see every column.

use std::cell::Cell;
use std::os::fd::AsFd;

/// What the later lines of a wrapped line get, beyond its own indentation.
const HANGING_INDENT: usize = 2;

thread_local! {
    static WIDTH: Cell<usize> = const { Cell::new(usize::MAX) };
}

pub fn width_of(stream: impl AsFd) -> usize {
    terminal_size::terminal_size_of(stream).map_or(usize::MAX, |(width, _)| width.0.into())
}

pub fn set_width(columns: usize) {
    WIDTH.set(columns);
}

pub fn width() -> usize {
    WIDTH.get()
}

/// Breaks a line between words. A long path, or a command in backquotes, stays whole, so that it
/// can be copied.
pub fn wrap(line: &str, width: usize) -> String {
    if line.chars().count() <= width {
        return line.to_owned();
    }
    let words = line.trim_start_matches(' ');
    let indent = line.len() - words.len();
    let (mut text, mut column) = (" ".repeat(indent), indent);
    let mut is_quoted = false;
    let ends_word = |c| {
        is_quoted ^= c == '`';
        c == ' ' && !is_quoted
    };
    for (index, word) in words.split_inclusive(ends_word).enumerate() {
        if index > 0 && word != " " && column + word.trim_end().chars().count() > width {
            column = indent + HANGING_INDENT;
            text = format!("{}\n{}", text.trim_end(), " ".repeat(column));
        }
        text += word;
        column += word.chars().count();
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_break_between_words_but_not_within_a_command_or_a_path() {
        assert_eq!(wrap("  fits  exactly", 15), "  fits  exactly");
        assert_eq!(wrap("  one two three four", 13), "  one two\n    three\n    four");
        assert_eq!(wrap("so run `ls -l` now", 12), "so run\n  `ls -l`\n  now");
        assert_eq!(wrap("db    /a/very/long/path", 10), "db\n  /a/very/long/path");
        assert_eq!(wrap("/a/very/long/path é", 0), "/a/very/long/path\n  é");
    }
}
