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
    compiled, (step, *_) = compile_model(model)
    write_matrix_form(compiled, step.component, path, [*_header(model, compiled, f"stage 1, {step.name}")])


def _header(model: Model, compiled: Compiled, what: str, own: bool = True) -> Iterator[str]:
    mechanism = (recipe := recipe_of(model)).mechanism
    book = recipe.book
    yield f"optdsl: {mechanism.name}, {mechanism.formulation} formulation; {what}"
    where = " ".join(str(part) for part in (book.origin.underlying, book.origin.expiry) if part)
    yield f"{where}{': ' if where else ''}{len(book.orders)} orders on {len(book.listings)} instruments"
    if own and (caveat := incompleteness(model)):
        yield from textwrap.wrap(caveat, 100)
    for title, cuts in (("Rules", False), ("Cuts", True)) if own else ():
        blocks = [b for b in rule_blocks(model) if b.active and (b.record.premises is not None) == cuts]
        if blocks:
            yield from ("", title, *(f"  {block.local_name}: {block.source.meaning}" for block in blocks))
    for title, members in (("Columns", compiled.variables), ("Rows", compiled.constraints)):
        meanings = {path_of(member)[0]: meaning_of(member) for member in members}
        yield from ("", title)
        yield from (f"  {family}: {meaning}".rstrip(": ") for family, meaning in meanings.items())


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

    def _write(self, path: Path, compiled: Compiled, step: Step, what: str, own: bool = True) -> None:
        write_matrix_form(compiled, step.component, path, [*_header(self.model, compiled, what, own)])

    def stage(
        self, compiled: Compiled, step: Step, position: int, round_: int | None = None, form: MatrixForm | None = None
    ) -> None:
        """`form` has the rows that keep the earlier optima."""
        what = f"stage {position + 1}, {step.name}"
        if not (self.folder or self.file):
            return
        compiled = copy.copy(compiled)
        compiled.form = compiled.as_stated(compiled.form if form is None else form)
        if self.folder and round_:
            self._write(self.folder / f"round-{round_:03}-master.lp", compiled, step, f"round {round_}, {step.name}")
        elif self.folder:
            self._write(self.folder / f"{position + 1}-{file_name(step.name)}.lp", compiled, step, what)
        elif self.file and position == 0 and (round_ or 1) == 1:
            self._write(self.file, compiled, step, what)

    def search(self, compiled: Compiled, step: Step, name: str, round_: int) -> None:
        if self.folder:
            path = self.folder / f"round-{round_:03}-{file_name(name)}.lp"
            self._write(path, compiled, step, f"round {round_}, {name}", own=False)
