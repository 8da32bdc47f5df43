//! How wide a line may be. Output to a pipe or a file has no limit, so scripts see every column.

use std::cell::Cell;
use std::io;

thread_local! {
    static WIDTH: Cell<usize> = const { Cell::new(usize::MAX) };
}

pub fn width_of_stdout() -> usize {
    terminal_size::terminal_size_of(io::stdout()).map_or(usize::MAX, |(width, _)| width.0.into())
}

pub fn set_width(columns: usize) {
    WIDTH.set(columns);
}

pub fn width() -> usize {
    WIDTH.get()
}
