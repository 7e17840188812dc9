"""Fails if files of one crate import each other in a circle. A file may always use what its parent module defines."""

import re
import subprocess
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

Module = tuple[str, ...]

COMMENT_OR_STRING = re.compile(r'//[^\n]*|r(#+)".*?"\1|\'"\'|"(?:[^"\\]|\\.)*"', re.DOTALL)
TESTS = re.compile(r"^#\[cfg\(test\)\]\nmod \w+ \{.*", re.DOTALL | re.MULTILINE)
USE = re.compile(r"\buse ([^;]+);")
PATH = re.compile(r"(?<![\w:])\w+(?:::\w+)+")


def flatten(tree: str, prefix: Module = ()) -> Iterator[tuple[str, Module]]:
    """The names that a `use` brings in, each with its path."""
    head, brace, rest = tree.strip().partition("{")
    if not brace:
        path, _, alias = head.partition(" as ")
        segments = prefix + tuple(path.split("::"))
        segments = segments[:-1] if segments[-1] == "self" else segments
        yield alias or segments[-1], segments
        return
    depth, start = 0, 0
    for at, character in enumerate(rest):
        depth += (character == "{") - (character == "}")
        if depth < 0 or (depth == 0 and character == ","):
            if rest[start:at].strip():
                yield from flatten(rest[start:at], prefix + tuple(head.split("::")[:-1]))
            start = at + 1


class Crate:
    def __init__(self, source: Path) -> None:
        self.files: dict[Module, Path] = {}
        self.names: dict[Module, dict[str, Module]] = {}
        self.paths: dict[Module, list[Module]] = {}
        for file in sorted(source.rglob("*.rs")):
            parts = file.relative_to(source).with_suffix("").parts
            module = parts[:-1] if parts[-1] == "mod" or parts in [("lib",), ("main",)] else parts
            code = TESTS.sub("", COMMENT_OR_STRING.sub("", file.read_text()))
            uses = [use for tree in USE.findall(code) for use in flatten(" ".join(tree.split()))]
            self.files[module], self.names[module] = file, dict(uses)
            spelled_out = [tuple(path.split("::")) for path in PATH.findall(USE.sub("", code))]
            self.paths[module] = [path for _, path in uses] + spelled_out

    def resolve(self, module: Module, path: Module) -> Module | None:
        """The module that defines what the path names, through any re-exports. `None` for another crate's."""
        for at, segment in enumerate(path):
            if segment in ("crate", "super", "self"):
                module = {"crate": (), "super": module[:-1], "self": module}[segment]
            elif (*module, segment) in self.files:
                module = (*module, segment)
            elif (origin := self.names[module].get(segment)) and origin[0] != segment:
                return self.resolve(module, origin + path[at + 1 :])
            else:
                return module if at > 0 else None
        return module

    def circle(self) -> list[Path]:
        graph: dict[Module, set[Module]] = {}
        for module, paths in self.paths.items():
            used = (self.resolve(module, path) for path in paths)
            graph[module] = {other for other in used if other is not None and other not in (module, module[:-1])}
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            return [self.files[module] for module in reversed(error.args[1])]
        return []


def main() -> int:
    manifests = subprocess.check_output(["git", "ls-files", "*/Cargo.toml"], text=True).splitlines()
    circles = [circle for manifest in manifests if (circle := Crate(Path(manifest).with_name("src")).circle())]
    for circle in circles:
        print("These files import each other in a circle:", *circle, sep="\n  ")
    return 1 if circles else 0


if __name__ == "__main__":
    sys.exit(main())
