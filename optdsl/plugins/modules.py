"""Importing a plugin, from its module's name or from its file."""

import hashlib
import importlib
import importlib.util
import os
import sys
from pathlib import Path
from types import ModuleType

from optdsl.util.errors import InputError
from optdsl.util.output import PathLike

Address = tuple[str, str | None]
"""A module's name, and its file if that is how it was given. Another process can import it by this."""


def address_of(source: PathLike | ModuleType) -> Address:
    if isinstance(source, ModuleType):
        return source.__name__, None
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a plugin is a module, a module's name or a .py file, not {source!r:.60}")
    if isinstance(source, str) and not source.endswith(".py") and Path(source).name == source:
        return source, None
    file = Path(source).resolve()
    if file.suffix != ".py" or not file.is_file():
        raise InputError(f"plugin {source}: there is no such .py file")
    # Under its own name, `import` gives the same classes. But it must not take the place of another module.
    if file.stem.isidentifier() and _file_of(file.stem) in (None, file):
        return file.stem, str(file)
    return f"plugin_{hashlib.sha256(bytes(file)).hexdigest()[:12]}", str(file)


def _file_of(name: str) -> Path | None:
    """Where the module of this name is, if there is one."""
    if name in sys.modules:
        return Path(getattr(sys.modules[name], "__file__", None) or "").resolve()
    spec = importlib.util.find_spec(name)
    if spec:
        return Path(spec.origin or "").resolve()
    return None


def imported(address: Address) -> ModuleType:
    name, file = address
    try:
        if file is None or name in sys.modules:
            return importlib.import_module(name)
        return _import_file(name, file)
    except (Exception, SystemExit) as error:  # it is the user's code, and may fail in any way
        message = f"plugin {file or name} failed to import: {type(error).__name__}: {error}"
        if isinstance(error, ModuleNotFoundError) and error.name == name:
            message += f". For a file, give its path, as in {name}.py"
        raise InputError(message) from error


def _import_file(name: str, file: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, file)
    if spec is None or spec.loader is None:
        raise ImportError("it is not Python")
    module = importlib.util.module_from_spec(spec)
    sys.modules[name] = module
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module
