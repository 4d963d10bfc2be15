"""optdsl: a modelling language for clearing markets, on Pyomo."""

import ast
import importlib
import sys
from pathlib import Path

__version__ = "0.1.0"


def _read_stub() -> dict[str, str]:
    """The module of each public name. __init__.pyi lists them, for editors and for this file."""
    stub = Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")
    homes = {}
    for statement in ast.parse(stub).body:
        if isinstance(statement, ast.ImportFrom) and statement.module:
            for alias in statement.names:
                if alias.asname:
                    homes[alias.asname] = statement.module
    return homes


def _is_built_in_part(module: str, name: str) -> bool:
    is_class = name[0].isupper()
    is_mechanism = module.endswith(".mechanism")
    return module.startswith(("optdsl.parts.", "optdsl.mechanisms.")) and is_class and not is_mechanism


_HOMES = _read_stub()
_MODULES = {"products": "optdsl.market.products", "generate": "optdsl.generators"}
_VOCABULARY = [name for name, module in _HOMES.items() if _is_built_in_part(module, name)]

__all__ = sorted({*_HOMES, *_MODULES})


def __getattr__(name: str) -> object:
    """Each name is imported when it is first used, so that `optdsl --help` does not wait for Pyomo."""
    if name in _MODULES:
        value = importlib.import_module(_MODULES[name])
    elif name in _HOMES:
        value = getattr(importlib.import_module(_HOMES[name]), name)
    else:
        raise AttributeError(f"module 'optdsl' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if "pyomo.environ" in sys.modules:
    __getattr__("OSQP")  # registers the solver with Pyomo
