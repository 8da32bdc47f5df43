//! Writes each program's man pages and completions under a directory that stands for /usr/share.

#![forbid(unsafe_code)]

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{env, fs, io};

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

fn main() -> ExitCode {
    let Some(share) = env::args_os().nth(1).map(PathBuf::from) else {
        eprintln!("usage: manuals DIRECTORY");
        return ExitCode::from(2);
    };
    let programs = [
        (vdm_server::command(), "8"),
        (vdm_admin::admvdisk::command(), "8"),
        (vdm_admin::vdmstat::command(), "1"),
        (vdm_dasd_cli::command(), "1"),
        (vdm_sim::command(), "1"),
    ];
    let written = programs.into_iter().try_for_each(|(command, section)| {
        write_completions(&share, command.clone())?;
        let mut command = command.disable_help_subcommand(true);
        // This gives subcommands their full names and the global options.
        command.build();
        write_pages(&share, &command, section)
    });
    if let Err(error) = written {
        eprintln!("manuals: cannot write under {share:?}: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn write(path: &Path, contents: &[u8]) -> io::Result<()> {
    fs::create_dir_all(path.parent().expect("it is under the directory"))?;
    fs::write(path, contents)
}

fn write_completions(share: &Path, mut command: Command) -> io::Result<()> {
    let name = command.get_name().to_owned();
    for (shell, path) in [
        (Shell::Bash, format!("bash-completion/completions/{name}")),
        (Shell::Zsh, format!("zsh/vendor-completions/_{name}")),
        (Shell::Fish, format!("fish/vendor_completions.d/{name}.fish")),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, &name, &mut script);
        write(&share.join(path), &script)?;
    }
    Ok(())
}

fn write_pages(share: &Path, command: &Command, section: &str) -> io::Result<()> {
    // clap_mangen would fill the examples into one paragraph.
    let examples = command.get_after_help().map(ToString::to_string);
    let man = Man::new(command.clone().after_help(None::<&str>))
        .section(section)
        .source(concat!("vdmcache ", env!("CARGO_PKG_VERSION")));
    let mut page = Vec::new();
    man.render(&mut page)?;
    if let Some(text) = examples {
        page.extend(verbatim_section("NOTES", &text).bytes());
    }
    page.extend(verbatim_section("SEE ALSO", "/usr/share/doc/vdmcache/docs/").bytes());
    write(&share.join(format!("man/man{section}")).join(man.get_filename()), &page)?;
    (command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set()))
        .try_for_each(|subcommand| write_pages(share, subcommand, section))
}

fn verbatim_section(title: &str, text: &str) -> String {
    let escaped = text.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq");
    let lines: String = escaped.lines().map(|line| format!("\\&{line}\n")).collect();
    format!(".SH \"{title}\"\n.nf\n{lines}.fi\n")
}
