//! vdmsim as its users run it.

mod formats;
mod reference;
mod sizing;

use std::path::Path;

use serde_json::Value;

/// A directory for one test's files. In a command line, `%` stands for its path.
struct Bench(tempfile::TempDir);

struct Outcome {
    status: u8,
    output: String,
    messages: String,
}

impl Bench {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path().join(name), content).unwrap();
    }

    fn run(&self, line: &str) -> Outcome {
        let words = line.split(' ').map(|word| word.replace('%', self.path().to_str().unwrap()));
        run(words)
    }

    fn rows(&self, line: &str) -> Vec<Value> {
        rows(self.run(&format!("{line} --json")))
    }

    fn column(&self, line: &str, name: &str) -> Vec<u64> {
        self.rows(line).iter().map(|row| row[name].as_u64().unwrap()).collect()
    }

    fn failure(&self, line: &str) -> String {
        let outcome = self.run(line);
        assert_eq!((outcome.status, &*outcome.output), (1, ""), "{}", outcome.messages);
        outcome.messages
    }
}

fn run(words: impl IntoIterator<Item = String>) -> Outcome {
    let (mut output, mut messages) = (Vec::new(), Vec::new());
    let words = std::iter::once("vdmsim".into()).chain(words);
    let status = vdm_sim::run(words, &mut output, &mut messages);
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Outcome { status, output: text(output), messages: text(messages) }
}

fn rows(outcome: Outcome) -> Vec<Value> {
    assert_eq!(outcome.status, 0, "{}", outcome.messages);
    serde_json::from_str(&outcome.output).unwrap()
}
