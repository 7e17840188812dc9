"""Takes out or inverts guards of `replication` and `engine`, drawn at random, and says which changes no test notices.

All mutants are compiled into one build, and ORRERY_MUTANT switches one on. That spares a build of minutes for each.
"""

import argparse
import json
import os
import random
import re
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

CRATES = ("dataplane/replication", "dataplane/engine")
SWITCH = """
#[allow(dead_code)]
fn is_mutant(number: u32) -> bool {
    static CHOSEN: std::sync::LazyLock<Option<u32>> =
        std::sync::LazyLock::new(|| std::env::var("ORRERY_MUTANT").ok()?.parse().ok());
    *CHOSEN == Some(number)
}
"""
# The cheapest first: a test program, its arguments, and the seconds after which the mutant counts as hung.
STAGES: tuple[tuple[str, list[str], int], ...] = (
    ("engine", [], 120),
    ("orrery_replication", [], 60),
    ("simulation", ["--skip", "random_faults"], 120),
    ("simulation", ["random_faults"], 600),
)


@dataclass(frozen=True)
class Guard:
    path: Path
    start: int
    end: int
    line: int
    condition: str


def condition_end(text: str, start: int) -> int:
    depth = 0
    for position in range(start, len(text)):
        if depth == 0 and text.startswith(("{", "=>"), position):
            return position
        depth += (text[position] in "([") - (text[position] in ")]")
        if depth < 0:
            return position
    return len(text)


def guards(path: Path) -> Iterator[Guard]:
    """The conditions of `if` and of match arms, except those that bind a name."""
    text = path.read_text().split("#[cfg(test)]\nmod tests {")[0]
    code = re.sub(r'//[^\n]*|"(?:\\.|[^"\\])*"', lambda found: " " * len(found[0]), text, flags=re.DOTALL)
    for keyword in re.finditer(r"\bif ", code):
        start, end = keyword.end(), condition_end(code, keyword.end())
        if not re.search(r"\b(let|if|match)\b", code[start:end]):
            yield Guard(path, start, end, text.count("\n", 0, start) + 1, " ".join(text[start:end].split()))


def plant(root: Path, mutants: list[tuple[Guard, bool]]) -> None:
    for number, (guard, is_inverted) in sorted(enumerate(mutants), key=lambda mutant: -mutant[1][0].start):
        text = guard.path.read_text()
        change = f"!= crate::is_mutant({number})" if is_inverted else f"&& !crate::is_mutant({number})"
        guard.path.write_text(f"{text[: guard.start]}({text[guard.start : guard.end]}) {change} {text[guard.end :]}")
    for crate in CRATES:
        with (root / crate / "src/lib.rs").open("a") as library:
            library.write(SWITCH)


def build(root: Path) -> dict[str, tuple[str, Path]]:
    """Each test program, with the folder in which cargo would run it."""
    command = ["scripts/cargo", "test", "--release", "--workspace", "--no-run", "--message-format", "json"]
    command += ["--lib", "--test", "engine", "--test", "simulation"]
    output = subprocess.run(command, cwd=root, check=True, stdout=subprocess.PIPE, text=True).stdout
    artifacts = (json.loads(line) for line in output.splitlines())
    return {
        artifact["target"]["name"]: (artifact["executable"], Path(artifact["manifest_path"]).parent)
        for artifact in artifacts
        if artifact.get("executable") and artifact["profile"]["test"]
    }


def killer(programs: dict[str, tuple[str, Path]], number: int) -> str | None:
    for name, arguments, seconds in STAGES:
        program, folder = programs[name]
        environment = {**os.environ, "ORRERY_MUTANT": str(number), "RUST_BACKTRACE": "0"}
        command = ["prlimit", "--data=8000000000", program, *arguments]
        try:
            run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, timeout=seconds)
        except subprocess.TimeoutExpired:
            return f"{name} hangs"
        if run.returncode:
            failed = re.search(rb"^test (\S+) \.\.\. FAILED", run.stdout, re.MULTILINE)
            return failed[1].decode() if failed else f"{name} aborts"
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("copy", type=Path, help="a copy of the project, which is changed")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--only", help="the numbers of the mutants to run, with commas between them")
    options = parser.parse_args()

    paths = sorted(path for crate in CRATES for path in (options.copy / crate / "src").rglob("*.rs"))
    candidates = [guard for path in paths if path.name != "tests.rs" for guard in guards(path)]
    chance = random.Random(options.seed)
    mutants = [(guard, chance.random() < 0.5) for guard in chance.sample(candidates, options.count)]
    print(f"{options.count} of {len(candidates)} guards, from seed {options.seed}", flush=True)
    plant(options.copy, mutants)
    programs = build(options.copy)
    for number in map(int, options.only.split(",")) if options.only else range(options.count):
        guard, is_inverted = mutants[number]
        change = f"{guard.path.relative_to(options.copy)}:{guard.line} {'inverted' if is_inverted else 'taken out'}"
        print(f"{number:2} {change}: {guard.condition}\n   {killer(programs, number) or 'SURVIVED'}", flush=True)


if __name__ == "__main__":
    main()
