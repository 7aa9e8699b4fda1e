"""The CSV of runs, which grows a line at a time and survives an interruption."""

import csv
from pathlib import Path
from typing import NamedTuple, get_type_hints

Case = tuple[str, int]  # a problem's name and size


class Run(NamedTuple):
    method: str
    problem: str
    n: int
    solved: int  # 1 or 0, judged outside the solver
    status: str
    nit: int
    nfev: int
    njev: int
    fun: float
    grad_norm: float
    fingerprint: str


_COLUMNS = get_type_hints(Run)


class Records:
    """The runs in a file, by method and case. A later line replaces an earlier one."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._runs: dict[tuple[str, Case], Run] = {}
        content = path.read_bytes() if path.exists() else b""
        header = ",".join(Run._fields).encode()
        if not (content.startswith(header) or header.startswith(content)):
            raise ValueError(f"{path} was not written by this study. Choose another folder.")
        whole_lines = content[: content.rfind(b"\n") + 1]
        for row in csv.DictReader(whole_lines.decode().splitlines()):
            self._remember(Run(*(kind(row[name]) for name, kind in _COLUMNS.items())))
        if whole_lines != content:
            with path.open("r+b") as file:
                file.truncate(len(whole_lines))
        if not whole_lines:
            self._write(Run._fields)

    def __getitem__(self, key: tuple[str, Case]) -> Run:
        return self._runs[key]

    def has(self, method: str, case: Case, fingerprint: str) -> bool:
        return (method, case) in self._runs and self[method, case].fingerprint == fingerprint

    def add(self, run: Run) -> None:
        self._write(run)
        self._remember(run)

    def _remember(self, run: Run) -> None:
        self._runs[run.method, (run.problem, run.n)] = run

    def _write(self, row: tuple[object, ...]) -> None:
        with self._path.open("a", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerow(row)
