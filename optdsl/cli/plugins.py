"""The flags that bring in a user's own words."""

from dataclasses import dataclass
from typing import Annotated

import optdsl as od
from optdsl.cli.flags import Texts, flag
from optdsl.util.errors import InputError, naming


@dataclass
class Plugins:
    """Making one loads the plugins, so they are there before any file is read."""

    plugin: Annotated[Texts, flag("Load your own mechanisms and rules. May be repeated.", "MODULE_OR_FILE")] = None
    rule: Annotated[Texts, flag("Add a rule to the book's. May be repeated.", "NAME[:KEY=VALUE,...]")] = None

    def __post_init__(self) -> None:
        from optdsl.plugins.registry import load_installed

        load_installed()
        for source in self.plugin or ():
            od.load_plugin(source)
        self.rules = [_parse_rule(text) for text in self.rule or ()]


def _parse_rule(text: str) -> "od.Rule":
    """`NAME:KEY=VALUE,KEY=VALUE` as a rule."""
    from optdsl.plugins.settings import make

    name, _, rest = text.partition(":")
    pairs = rest.split(",") if rest else []
    settings = {}
    with naming(f"--rule {text}"):
        for pair in pairs:
            key, equals, value = pair.partition("=")
            if not equals or key.strip() in settings:
                raise InputError("give each setting once, as in NAME:KEY=VALUE,KEY=VALUE")
            settings[key.strip()] = value.strip()
        return make(od.Rule, name, settings)
