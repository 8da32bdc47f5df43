//! Every command and option that a message, a help text or the manual advises is one that the real
//! parsers take.

use std::fs;
use std::path::{Path, PathBuf};

use clap::Command;
use clap::error::{ContextKind, ErrorKind};
use proc_macro2::{TokenStream, TokenTree};

/// Stands in for a positional argument that the text leaves to the reader.
const ANY: &str = "any";

struct Parsers(Vec<Command>);

impl Parsers {
    fn new() -> Self {
        let mut programs = vec![
            vdm_admin::admvdisk::command(),
            vdm_admin::vdmstat::command(),
            vdm_dasd_cli::command(),
            vdm_server::command(),
            vdm_sim::command(),
        ];
        for program in &mut programs {
            // This gives each operation the global options.
            program.build();
        }
        Self(programs)
    }

    fn program(&self, name: &str) -> Option<&Command> {
        self.0.iter().find(|program| program.get_name() == name)
    }

    /// What is wrong with our commands in a line of shell. Other programs' commands are passed over.
    fn check_shell(&self, line: &str) -> Vec<String> {
        let line = line.split(" #").next().unwrap_or_default().replace("\\|", "|");
        let words: Vec<_> = line.split_whitespace().collect();
        let mut problems = Vec::new();
        let ends = |word: &&str| ["|", "||", "&&", "&", ";"].contains(word) || word.contains('>');
        for command in words.split(ends) {
            let is_prefix = |word: &str| word == "sudo" || word.contains('=');
            let Some(start) = command.iter().position(|word| !is_prefix(word)) else { continue };
            let name = command[start].rsplit('/').next().unwrap_or_default();
            if let Some(program) = self.program(name)
                && let Err(problem) = parse(program, &command[start + 1..])
            {
                problems.push(format!("`{}`: {problem}", command.join(" ")));
            }
        }
        problems
    }

    /// The same for text between backticks, which may leave out the program: `unlink --fed DEV`.
    fn check_span(&self, span: &str) -> Vec<String> {
        let words: Vec<_> = span.split_whitespace().collect();
        let mut problems = Vec::new();
        if span.contains(" --") {
            for program in self.0.iter().filter(|each| each.find_subcommand(words[0]).is_some()) {
                match self.check_shell(&format!("{} {span}", program.get_name())) {
                    none if none.is_empty() => return none,
                    some => problems = some,
                }
            }
        }
        problems.extend(self.check_shell(span));
        problems
    }

    /// `programs` are those that can print `message`, and so should have the options that it names.
    fn check_message(&self, message: &str, programs: &[&str]) -> Vec<String> {
        let mut problems = Vec::new();
        for line in message.lines() {
            if line.starts_with("  ") {
                // An example in a help text.
                problems.extend(self.check_shell(line));
                continue;
            }
            for (index, part) in line.split('`').enumerate() {
                if index % 2 == 1 && !part.starts_with("--") {
                    problems.extend(self.check_span(part));
                    continue;
                }
                for option in options_in(part) {
                    let has_it = |name: &&str| knows(self.program(name).unwrap(), option);
                    if !programs.is_empty() && !programs.iter().any(has_it) {
                        problems.push(format!("{programs:?} have no --{option}: {line:?}"));
                    }
                }
            }
        }
        problems
    }

    fn check_page(&self, page: &str) -> Vec<String> {
        let mut problems = Vec::new();
        for (index, part) in page.split("```").enumerate() {
            if index % 2 == 0 {
                for span in part.split('`').skip(1).step_by(2) {
                    problems.extend(self.check_span(span));
                }
            } else if let Some(script) = part.strip_prefix("sh\n") {
                for line in script.replace("\\\n", " ").lines() {
                    problems.extend(self.check_shell(line));
                }
            }
        }
        problems
    }
}

/// The long options that prose names, without their dashes. `--name=value` is another program's.
fn options_in(prose: &str) -> impl Iterator<Item = &str> {
    let words = prose.split(|c: char| !c.is_ascii_alphanumeric() && !"-={".contains(c));
    let options = words.filter_map(|word| word.strip_prefix("--"));
    options.filter(|name| name.starts_with(char::is_lowercase) && !name.contains(['=', '{']))
}

fn find_option<'a>(command: &'a Command, name: &str) -> Option<&'a clap::Arg> {
    command.get_arguments().find(|option| {
        option.get_long() == Some(name)
            || option.get_all_aliases().is_some_and(|all| all.contains(&name))
    })
}

fn knows(command: &Command, option: &str) -> bool {
    find_option(command, option).is_some()
        || command.get_subcommands().any(|each| knows(each, option))
}

/// Such as `NAME`, `{name}`, `$disk`, `%i` or `...`.
fn is_placeholder(word: &str) -> bool {
    word.contains(['{', '$', '%', '…'])
        || word.contains("...")
        || (word.starts_with(char::is_uppercase) && !word.contains(char::is_lowercase))
}

/// Advice may leave out arguments and values, but all that it does give must be right.
fn parse(program: &Command, words: &[&str]) -> Result<(), String> {
    let unwrapped =
        words.iter().map(|word| word.trim_end_matches("]...").trim_matches(['[', ']', '\'', '"']));
    // Of `on|off`, the first will do.
    let mut words = unwrapped
        .filter_map(|word| word.split('|').next())
        .take_while(|&word| word != "--")
        .peekable();
    let (mut command, mut line) = (program, vec![program.get_name()]);
    while let Some(word) = words.next() {
        if let Some(name) = word.strip_prefix("--") {
            if is_placeholder(name) {
                break;
            }
            let (name, attached) =
                name.split_once('=').map_or((name, None), |(name, value)| (name, Some(value)));
            let option = find_option(command, name)
                .ok_or(format!("{} has no --{name}", command.get_name()))?;
            if !option.get_action().takes_values()
                || attached.is_some_and(|value| !is_placeholder(value))
            {
                line.push(word);
            } else if attached.is_none()
                && let Some(value) = words.next_if(|value| !value.starts_with("--"))
                && !is_placeholder(value)
            {
                line.extend([word, value]);
            }
        } else if let Some(operation) = command.find_subcommand(word) {
            command = operation;
            line.push(word);
        } else if !is_placeholder(word) {
            line.push(word);
        } else if command.has_subcommands() || word == "..." || word == "…" {
            break;
        } else if !word.starts_with('$') {
            // A variable may hold any number of words.
            line.push(ANY);
        }
    }
    let Err(error) = program.clone().try_get_matches_from(line) else { return Ok(()) };
    let is_about_any =
        error.get(ContextKind::InvalidValue).is_some_and(|value| value.to_string() == ANY);
    match error.kind() {
        _ if is_about_any => Ok(()),
        ErrorKind::MissingRequiredArgument
        | ErrorKind::MissingSubcommand
        | ErrorKind::DisplayHelp
        | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
        | ErrorKind::DisplayVersion => Ok(()),
        _ => Err(error.to_string().lines().next().unwrap_or_default().to_owned()),
    }
}

/// The files under `path` with this extension, other than tests.
fn files(path: &Path, extension: &str, found: &mut Vec<PathBuf>) {
    if path.file_stem().is_some_and(|name| name == "tests" || name == "mock") {
        return;
    }
    if path.is_dir() {
        for entry in fs::read_dir(path).unwrap() {
            files(&entry.unwrap().path(), extension, found);
        }
    } else if path.extension().is_some_and(|found| found == extension) {
        found.push(path.into());
    }
}

fn project_files(places: &[&str], extension: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for place in places {
        files(&Path::new(env!("CARGO_MANIFEST_DIR")).join(place), extension, &mut found);
    }
    assert!(!found.is_empty(), "{places:?}");
    found
}

/// Each string literal, and whether it is a doc comment.
fn strings(tokens: TokenStream, is_comment: bool, found: &mut Vec<(String, bool)>) {
    for token in tokens {
        match token {
            TokenTree::Group(group) => {
                let first = group.stream().into_iter().next();
                let is_comment = matches!(first, Some(TokenTree::Ident(name)) if name == "doc");
                strings(group.stream(), is_comment, found);
            }
            TokenTree::Literal(literal) => {
                if let syn::Lit::Str(text) = syn::Lit::new(literal) {
                    found.push((text.value(), is_comment));
                }
            }
            _ => {}
        }
    }
}

#[test]
fn messages_and_help_advise_only_what_the_parsers_take() {
    let (parsers, mut problems) = (Parsers::new(), Vec::new());
    for (places, programs) in [
        (&["cli/sim"][..], &["vdmsim"][..]),
        (&["cli/dasd"], &["vdmdasd"]),
        (&["daemon/dasd"], &["vdmdasd", "admvdisk"]),
        (&["cli/admin", "protocol"], &["admvdisk", "vdmstat", "vdmcached"]),
        (&["daemon/cache", "daemon/io", "daemon/server"], &["admvdisk", "vdmcached"]),
    ] {
        for path in project_files(places, "rs") {
            let source = fs::read_to_string(&path).unwrap();
            let product = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let mut found = Vec::new();
            strings(product.parse().unwrap(), false, &mut found);
            // A string of one word is an argument for some program, and no message.
            for (text, is_comment) in found.iter().filter(|(text, _)| text.trim().contains(' ')) {
                // A comment may speak of any program's options.
                let programs = if *is_comment { &[] } else { programs };
                for problem in parsers.check_message(text, programs) {
                    problems.push(format!("{}: {problem}", path.display()));
                }
            }
        }
    }
    assert!(problems.is_empty(), "{}", problems.join("\n"));
}

#[test]
fn the_manual_and_the_units_give_only_commands_that_the_parsers_take() {
    let (parsers, mut problems) = (Parsers::new(), Vec::new());
    for path in project_files(&["README.md", "docs"], "md") {
        for problem in parsers.check_page(&fs::read_to_string(&path).unwrap()) {
            problems.push(format!("{}: {problem}", path.display()));
        }
    }
    for path in project_files(&["systemd"], "service") {
        for line in fs::read_to_string(&path).unwrap().lines() {
            let Some((key, command)) = line.split_once('=') else { continue };
            if key.starts_with("Exec") {
                problems.extend(parsers.check_shell(command));
            }
        }
    }
    assert!(problems.is_empty(), "{}", problems.join("\n"));
}

#[test]
fn wrong_advice_is_caught() {
    let parsers = Parsers::new();
    for wrong in [
        "run `admvdisk repair {name}`",
        "run `admvdisk flush {name} --force`",
        "run `admvdisk link --mirror --discard-dirty`",
        "run `admvdisk modify NAME --swap maybe`",
        "run `admvdisk dual {name} --to b --stop`",
        "run `admvdisk flush db now`",
        "run `sudo vdmdasd convert A B --to tape`",
        "run `xz -dc FILE | vdmsim - --sise 1G`",
        "use `unlink --mirror DEV`",
        "add --force to do so",
        "Examples:\n  vdmstat --top --json",
    ] {
        assert_eq!(parsers.check_message(wrong, &["vdmcached"]).len(), 1, "{wrong}");
    }
    for page in ["Type `admvdisk\nrepair`.", "```sh\ntrue && admvdisk list \\\n --all\n```"] {
        assert_eq!(parsers.check_page(page).len(), 1, "{page}");
    }
}
