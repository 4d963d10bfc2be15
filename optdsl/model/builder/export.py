"""Which LP files a run writes, and what their headers say."""

from __future__ import annotations

import copy
import os
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

from optdsl.backends.compiled import Compiled
from optdsl.backends.lp_files import write_matrix_form
from optdsl.backends.matrix_form import MatrixForm
from optdsl.backends.names import meaning_of, path_of
from optdsl.model.blocks.model import Model, incompleteness
from optdsl.model.blocks.rules import rule_blocks
from optdsl.model.builder.compilation import compile_model
from optdsl.model.builder.recipe import recipe_of
from optdsl.model.words.run import Step
from optdsl.util.errors import InputError
from optdsl.util.output import PathLike


def is_folder(path: PathLike) -> bool:
    return Path(path).is_dir() or os.fspath(path).endswith(("/", os.sep)) or not Path(path).suffix


def file_name(text: str) -> str:
    """A user's text, as a name that is safe in any folder."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", text).strip("_")[:80] or "_"


def write_lp(model: Model, path: PathLike) -> None:
    """Write the model with its first objective.

    A later stage holds the optima before it, so it exists only in a run: use `solve(model, lp=folder)`.

    Args:
        model: A model from `build`, or one that you composed.
        path: A file. It is MPS if the name ends in .mps, and otherwise LP.

    Raises:
        InputError: The model has something that the format cannot hold.
    """
    compiled, steps = compile_model(model)
    first = steps[0]
    header = [*_title(model, f"stage 1, {first.name}"), *_rules(model), *_legend(compiled)]
    write_matrix_form(compiled, first.component, path, header)


def _title(model: Model, what: str) -> Iterator[str]:
    recipe = recipe_of(model)
    book = recipe.book
    yield f"optdsl: {recipe.mechanism.name}, {recipe.mechanism.formulation} formulation; {what}"
    size = f"{len(book.orders)} orders on {len(book.listings)} instruments"
    market = " ".join(str(part) for part in (book.origin.underlying, book.origin.expiry) if part)
    if market:
        yield f"{market}: {size}"
    else:
        yield size


def _rules(model: Model) -> Iterator[str]:
    caveat = incompleteness(model)
    if caveat:
        yield from textwrap.wrap(caveat, 100)
    active = [block for block in rule_blocks(model) if block.active]
    for title, is_cut in (("Rules", False), ("Cuts", True)):
        lines = [f"  {block.local_name}: {block.source.meaning}" for block in active if block.is_cut == is_cut]
        if lines:
            yield from ("", title, *lines)


def _legend(compiled: Compiled) -> Iterator[str]:
    """What each family of columns and rows means."""
    for title, members in (("Columns", compiled.variables), ("Rows", compiled.constraints)):
        meanings = {}
        for member in members:
            family, *_ = path_of(member)
            meanings[family] = meaning_of(member)
        yield from ("", title)
        for family, meaning in meanings.items():
            yield f"  {family}: {meaning}".rstrip(": ")


class Export:
    """A file gets the first stage. A folder gets each stage, and each round's master and search."""

    def __init__(self, target: PathLike | None, model: Model) -> None:
        self.model = model
        self.file = None
        self.folder = None
        if target is not None and is_folder(target):
            self.folder = Path(target)
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"{target}: cannot write: {error.strerror}") from None
        elif target is not None:
            self.file = Path(target)

    def stage(
        self, compiled: Compiled, step: Step, position: int, round_: int | None = None, form: MatrixForm | None = None
    ) -> None:
        """Write a stage, or with `round_` that round's master. `form` has the rows that keep the earlier optima."""
        what = f"stage {position + 1}, {step.name}"
        if self.folder and round_:
            path = self.folder / f"round-{round_:03}-master.lp"
            what = f"round {round_}, {step.name}"
        elif self.folder:
            path = self.folder / f"{position + 1}-{file_name(step.name)}.lp"
        elif self.file and position == 0 and round_ in (None, 1):
            path = self.file
        else:
            return

        stated = copy.copy(compiled)
        stated.form = stated.as_stated(form or compiled.form)
        header = [*_title(self.model, what), *_rules(self.model), *_legend(stated)]
        write_matrix_form(stated, step.component, path, header)

    def search(self, compiled: Compiled, step: Step, name: str, round_: int) -> None:
        """Write a model that a rule has made for its search."""
        if self.folder:
            path = self.folder / f"round-{round_:03}-{file_name(name)}.lp"
            header = [*_title(self.model, f"round {round_}, {name}"), *_legend(compiled)]
            write_matrix_form(compiled, step.component, path, header)
