"""What the two `mutants` scripts share.

A mutant is a row of name, file, code (any white space matches any) and what replaces that code. In
the replacement, ON is true while this mutant is chosen and SAME is the original code. Rows of one
name go together. All go into one copy of the source, each behind a switch, so one build serves all.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

SWITCH = """
fn mutant(name: &str) -> bool {
    static CHOSEN: std::sync::LazyLock<String> =
        std::sync::LazyLock::new(|| std::env::var("MUTANT").unwrap_or_default());
    *CHOSEN == name
}
"""


def chosen(mutants):
    """The names on the command line, or else all."""
    known = list(dict.fromkeys(name for name, *_ in mutants))
    if not set(sys.argv[1:]) <= set(known):
        print("choose among these mutants:", *known, sep="\n  ", file=sys.stderr)
        sys.exit(2)
    return sys.argv[1:] or known


def copy_with(mutants, crate, copy):
    """Copies the project to `copy`, and puts the mutants into `crate` there."""
    listed = subprocess.check_output(["git", "ls-files", "-co", "--exclude-standard"], cwd=ROOT, text=True)
    shutil.rmtree(copy, ignore_errors=True)
    for relative in filter(lambda relative: (ROOT / relative).exists(), listed.splitlines()):
        (copy / relative).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(ROOT / relative, copy / relative)
    source = copy / crate / "src"
    (source / "lib.rs").write_text((source / "lib.rs").read_text() + SWITCH)
    for name, file, code, replacement in mutants:
        pattern = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", code)))
        mutated = replacement.replace("ON", f'crate::mutant("{name}")').replace("SAME", code)
        text, count = re.subn(pattern, lambda _: mutated, (source / file).read_text())
        if count != 1:
            sys.exit(f"{name}: its code occurs {count} times in {file}; update its row")
        (source / file).write_text(text)


def report(title, names, failures):
    """Prints what caught each mutant, and exits with 1 if nothing caught one."""
    survivors = 0
    for name, failure in zip(names, failures):
        print(f"{name:<40}{failure or 'NOT CAUGHT'}", flush=True)
        survivors += failure is None
    print(f"{title}: {len(names) - survivors} passed, {survivors} failed")
    sys.exit(survivors > 0)
