"""Opens a progress bar."""

from typing import Any


def open_bar(**settings: Any) -> Any:
    # In a notebook that has no widgets, this import prints a warning.
    from tqdm.auto import tqdm

    return tqdm(**settings)
