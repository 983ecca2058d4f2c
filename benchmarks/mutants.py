"""How many planted faults do the tests catch?

    pip install ".[test-slow,bench]"
    python benchmarks/mutants.py [--count 150] [--seed 0] [--only logic geo] [--work FOLDER]

A fault is one small change to the source, drawn evenly from all the places where one can be made: an operator or a
comparison turned, a number changed, a test negated, two arguments swapped, a statement dropped. It is planted in a
copy of the project, and the tests that reach its line are run, quickest first. A fault that outlasts `--seconds` of
tests counts as missed. The missed ones are listed, since only a reader can tell which of them change no behaviour.
"""

import argparse
import ast
import os
import queue
import random
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

PROJECT = Path(__file__).resolve().parents[1]
COPIED = ("torch_prstl", "conf", "tests", "examples", "benchmarks", "docs")
PYTEST = [sys.executable, "-P", "-m", "pytest", "-q", "-p", "no:cacheprovider"]
PAIRS = [
    *[(ast.Add, ast.Sub), (ast.Mult, ast.Div), (ast.BitAnd, ast.BitOr), (ast.And, ast.Or)],
    *[(ast.Lt, ast.GtE), (ast.Gt, ast.LtE), (ast.Eq, ast.NotEq), (ast.In, ast.NotIn), (ast.Is, ast.IsNot)],
]
NAMES = [("min", "max"), ("amin", "amax"), ("argmin", "argmax"), ("minimum", "maximum"), ("any", "all"), ("sin", "cos")]
OPPOSITE: dict = {one: other for pair in [*PAIRS, *NAMES] for one, other in (pair, pair[::-1])}


class Fault(NamedTuple):
    file: str
    span: tuple[int, int, int, int]  # the first line and column, and the last
    before: str
    after: str

    def planted(self, source: bytes) -> bytes:
        first, start, last, end = self.span
        lines = source.splitlines(keepends=True)
        return b"".join(
            [*lines[: first - 1], lines[first - 1][:start], self.after.encode(), lines[last - 1][end:], *lines[last:]]
        )

    def __str__(self) -> str:
        return f"{self.file}:{self.span[0]}: {self.before[:110]}  →  {self.after[:110]}"


def variants(node: ast.AST) -> Iterator[ast.AST]:
    match node:
        case ast.BinOp(left, op, right) if type(op) in OPPOSITE:
            yield ast.BinOp(left, OPPOSITE[type(op)](), right)
        case ast.BoolOp(op, values):
            yield ast.BoolOp(OPPOSITE[type(op)](), values)
        case ast.Compare(left, [op, *others], rights) if type(op) in OPPOSITE:
            yield ast.Compare(left, [OPPOSITE[type(op)](), *others], rights)
        case ast.UnaryOp(_, operand):
            yield operand
        case ast.IfExp(test, body, other):
            yield ast.IfExp(test, other, body)
        case ast.Constant(bool(value)):
            yield ast.Constant(not value)
        case ast.Constant(int(value) | float(value)):
            yield ast.Constant(value + 1 if value in (0, 1, 2) else value * 2)
        case ast.Name(name) if name in OPPOSITE and isinstance(node.ctx, ast.Load):
            yield ast.Name(OPPOSITE[name])
        case ast.Attribute(value, name) if name in OPPOSITE:
            yield ast.Attribute(value, OPPOSITE[name])
        case ast.Call(ast.Attribute(_, "where") as where, [test, one, other]):
            yield ast.Call(where, [test, other, one], [])
        case ast.Expr(ast.Call()) | ast.AugAssign() | ast.Raise():
            yield ast.Pass()


def code_in(node: ast.AST) -> Iterator[ast.AST]:
    """Every node but those in annotations and in the text of messages."""
    yield node
    for field, value in ast.iter_fields(node):
        if field not in ("annotation", "returns") and not isinstance(node, ast.JoinedStr):
            for child in value if isinstance(value, list) else [value]:
                if isinstance(child, ast.AST):
                    yield from code_in(child)


def faults(root: Path, folders: list[str]) -> Iterator[Fault]:
    for file in sorted(file for folder in folders for file in (root / "torch_prstl" / folder).rglob("*.py")):
        for node in code_in(ast.parse(file.read_bytes())):
            for variant in variants(node):
                after = f"({ast.unparse(variant)})" if isinstance(variant, ast.expr) else ast.unparse(variant)
                span = node.lineno, node.col_offset, node.end_lineno, node.end_col_offset
                yield Fault(file.relative_to(root).as_posix(), span, ast.unparse(node), after)


def copy_project(source: Path, destination: Path) -> Path:
    shutil.rmtree(destination, ignore_errors=True)
    for name in COPIED:
        shutil.copytree(source / name, destination / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(source / "pyproject.toml", destination)
    return destination


def run_tests(root: Path, arguments: list[str], seconds: float | None = None) -> subprocess.CompletedProcess:
    """Without the checks of shapes, which would catch some faults more, at twice the cost."""
    environment = os.environ | {"PYTHONPATH": str(root), "OMP_NUM_THREADS": "1", "PRSTL_TEST_UNCHECKED": "1"}
    return subprocess.run([*PYTEST, *arguments], cwd=root, env=environment, capture_output=True, timeout=seconds)


class Reach:
    """Which tests reach each line, and how long each takes."""

    def __init__(self, root: Path, jobs: int) -> None:
        import coverage

        if not (root / "times.xml").exists():
            measure = ["--cov=torch_prstl", "--cov-context=test", "--cov-report=", "--junitxml=times.xml"]
            # Traced code does not compile, so the tests that compile are left to the faults that no other reaches.
            result = run_tests(root, [*measure, "-m", "not compiles", f"--numprocesses={jobs}"])
            if result.returncode:
                (root / "times.xml").unlink(missing_ok=True)
                raise SystemExit(result.stdout.decode() + result.stderr.decode())
        self.seconds: dict[str, float] = {}
        for case in ElementTree.parse(root / "times.xml").iter("testcase"):
            test = f"{case.attrib['classname'].replace('.', '/')}.py::{case.attrib['name'].partition('[')[0]}"
            self.seconds[test] = self.seconds.get(test, 0) + float(case.attrib["time"])
        data = coverage.CoverageData(str(root / ".coverage"))
        data.read()
        self.contexts = {
            Path(file).relative_to(root).as_posix(): data.contexts_by_lineno(file) for file in data.measured_files()
        }

    def tests(self, fault: Fault) -> list[str]:
        by_line = self.contexts.get(fault.file, {})
        contexts = {context for line in range(fault.span[0], fault.span[2] + 1) for context in by_line.get(line, ())}
        if "" in contexts:  # run on import, so it may matter to any test that uses the file
            contexts = {context for each in by_line.values() for context in each}
        tests = {context.partition("|")[0].partition("[")[0] for context in contexts}
        # A fixture is set up for the first test that uses it, and then shared.
        files = {context.partition("::")[0] for context in contexts if context.endswith("|setup")}
        tests = {test for test in self.seconds if test in tests or test.partition("::")[0] in files}
        if contexts == {""}:
            tests = set(self.seconds)
        own = f"tests/{fault.file.split('/')[1]}/"
        return sorted(tests, key=lambda test: (not test.startswith(own), self.seconds[test], test))


def is_caught(fault: Fault, tests: list[str], root: Path, seconds: float) -> bool:
    file = root / fault.file
    source = file.read_bytes()
    file.write_bytes(fault.planted(source))
    try:
        return run_tests(root, ["--exitfirst", *(tests or ["-m", "compiles"])], seconds).returncode != 0
    except subprocess.TimeoutExpired:
        return False
    finally:
        file.write_bytes(source)
        shutil.rmtree(file.parent / "__pycache__", ignore_errors=True)  # it goes by size and whole seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=150)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=90, help="of tests for each fault")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--only", nargs="+", default=["."], help="folders of the package")
    parser.add_argument("--work", type=Path, help="a folder that keeps the copy and its coverage, to sample it again")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        original = (options.work or Path(scratch)).resolve() / "original"
        if not (original / "times.xml").exists():
            copy_project(PROJECT, original)
        reach, everywhere = Reach(original, options.jobs), list(faults(original, options.only))
        sample = random.Random(options.seed).sample(everywhere, min(options.count, len(everywhere)))
        idle: queue.Queue[Path] = queue.Queue()
        for job in range(options.jobs):
            idle.put(copy_project(original, Path(scratch, str(job))))

        def attempt(fault: Fault) -> bool:
            root = idle.get()
            caught = is_caught(fault, reach.tests(fault), root, options.seconds)
            idle.put(root)
            print("caught" if caught else "MISSED", fault, flush=True)
            return caught

        with ThreadPoolExecutor(options.jobs) as pool:
            caught = sum(pool.map(attempt, sample))
    print(f"{caught} of {len(sample)} caught, from {len(everywhere):,} possible faults")


if __name__ == "__main__":
    main()
