"""Which methods each experiment compares, and what the paper says that it found."""

from collections.abc import Sequence
from typing import NamedTuple

from study.configurations import LOOSE, TIGHT, label

M1 = label("M1", TIGHT)


class Experiment(NamedTuple):
    name: str  # of its figure
    title: str
    claims: dict[str, str]  # each method's label, and the paper's wins in % by NI / NF / NG


def _unclaimed(labels: Sequence[str]) -> dict[str, str]:
    return dict.fromkeys(labels, "")


_RIVALS = [label(name, LOOSE) for name in ("Dai-Kou", "Jian")]
_FOUR = ("M1", "M2", "Dai-Kou", "Jian")

OF_THE_PAPER = [
    Experiment(
        "order",
        "The order m",
        {M1: "about 85", **_unclaimed([label(f"M1 m={m}", TIGHT) for m in (4, 5, "inf")])},
    ),
    Experiment("m1_m2", "M1 against M2", {M1: "80 / 70 / 63", label("M2", LOOSE): "35 / 45 / 52"}),
    Experiment(
        "m1_rivals", "M1 against Dai-Kou and Jian", {M1: "75 / 60 / 55", **_unclaimed(_RIVALS)}
    ),
]
CONTROLS = [
    Experiment(
        "control_tight",
        "Control: all with the tight search",
        _unclaimed([label(name, TIGHT) for name in _FOUR]),
    ),
    Experiment(
        "control_loose",
        "Control: all with the loose search",
        _unclaimed([label(name, LOOSE) for name in _FOUR]),
    ),
    Experiment(
        "control_search",
        "Control: M1 with each search",
        _unclaimed([M1, label("M1", LOOSE)]),
    ),
    Experiment(
        "default",
        "The default method, SCG, beside M1",
        _unclaimed([M1, label("SCG", TIGHT), label("SCG", LOOSE)]),
    ),
]


def experiments(added: Sequence[str]) -> list[Experiment]:
    yours = Experiment("added", "Added methods", _unclaimed([*added, M1, *_RIVALS]))
    return OF_THE_PAPER + CONTROLS + ([yours] if added else [])
