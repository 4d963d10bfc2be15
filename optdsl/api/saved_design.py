"""The mechanism under which a saved result was cleared, made again from what the result says of it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

from optdsl.api.names import is_known, mechanism_for, part_named
from optdsl.api.plan import parts_of, plan, pricing_of
from optdsl.api.records import records_in
from optdsl.io.results import MarketEntry
from optdsl.market.book import Book, Named
from optdsl.market.roles import Role
from optdsl.model.builder.recipe import Recipe
from optdsl.model.words.mechanism import Mechanism, named_apart
from optdsl.model.words.objective import Figure, Objective, Stage
from optdsl.model.words.part import Part
from optdsl.model.words.pricing import Pricing
from optdsl.model.words.rule import Rule
from optdsl.parts.rules.balance import Balance
from optdsl.plugins.kinds import MECHANISMS, Kind, built_in
from optdsl.plugins.registry import HOW, is_loaded
from optdsl.plugins.settings import settings_of
from optdsl.util.errors import InputError
from optdsl.util.promises import overrides


class _Unknown(Stage):
    """Stands in for a user's objective, and excuses no term of the book."""

    declares_terms = True


class SavedDesign:
    """What one market of a result file says of its own rules, stages and pricing."""

    def __init__(self, entry: MarketEntry) -> None:
        self.entry = entry
        self.records = records_in(entry)
        self.rule_names = entry.get("rules")
        self.custom = entry.get("custom") or ()
        self.asked_stages: list[Objective] | None = None

    def recipe(self, book: Book, stated: Named | str | None) -> Recipe:
        """The mechanism that the caller or the book states, with any other parts that the result names.

        If neither states one, the result's own word is taken for which rules there are, and for their settings.
        """
        is_believed = stated is None and self.rule_names is not None
        if is_believed:
            mechanism = self._mechanism_as_told(book)
        else:
            mechanism = mechanism_for(book, stated or self.entry.get("mechanism"))
        stage_names = [stage.name for stage in mechanism.stages(book)]
        if self.entry.get("measure") == "score" and stage_names == ["value", "score"]:
            mechanism = mechanism.without("value")

        mechanism, missing = self._with_named_parts(mechanism, book, is_believed)
        recipe = plan(book, mechanism, stages=self.asked_stages)
        for name in missing:
            is_brought_by_the_pricing = any(rule.name == name for rule in recipe.rules)
            if name in self.custom or not is_brought_by_the_pricing:
                raise self._not_loaded(name)
        return recipe

    def _mechanism_as_told(self, book: Book) -> Mechanism:
        if not self._names_a_known_mechanism(book):
            return self._spelt_out()
        mechanism = mechanism_for(book, self.entry.get("mechanism"))
        rules = [rule for rule in mechanism.rules(book) if not rule.essential]
        return mechanism.without(*(rule.name for rule in rules if rule.name not in (self.rule_names or ())))

    def _names_a_known_mechanism(self, book: Book) -> bool:
        """Whether the result is of a plugin's mechanism, or of a built-in one and has that one's objective."""
        name = self.entry.get("mechanism")
        if not is_known(name):
            return False
        measure = self.entry.get("measure")
        if name not in MECHANISMS or measure is None:
            return True
        for stage in mechanism_for(book, name).stages(book):
            if stage.name == measure:
                return True
            if Role.PRELIMINARY not in stage.provides:
                break
        return False

    def _spelt_out(self) -> Mechanism:
        """A user's mechanism, as far as its result shows it. The other rules are added later."""
        stages = []
        for stage in self.entry.get("stages") or ():
            if isinstance(stage, Mapping):
                stages.append(self._objective(str(stage.get("name")), stage.get("sense", "max")))
        stages = self._with_measure_first(stages)
        rules = []
        if "atoms" in self.entry and "balance" in (self.rule_names or ()):
            rules.append(Balance(of="atoms"))
        return Mechanism(str(self.entry.get("mechanism")), rules=rules, stages=stages)

    def _with_measure_first(self, stages: list[Objective]) -> list[Objective]:
        """A result reports its mechanism's first objective, even if other stages were asked for in its place."""
        measure = self.entry.get("measure")
        solved = [stage.name for stage in stages if Role.PRELIMINARY not in stage.provides]
        if not isinstance(measure, str) or not solved or measure == solved[0]:
            return stages
        reported = self._objective(measure, "max")
        if not isinstance(reported, Figure):
            return stages
        self.asked_stages = stages
        return [reported, *(stage for stage in stages if stage.name != measure)]

    def _objective(self, name: str, sense: Literal["max", "min"]) -> Objective:
        """The objective of this name, or else one that stands in for it, and whose value is left unchecked."""
        record = self.records.get(("objective", name))
        part = None
        money = None
        if record is not None:
            part = record.part()
            money = record.money
        elif name in self.entry:
            part = part_named(name)
        if isinstance(part, Objective):
            return part
        return _Unknown(name, float, sense, money=money)

    def _with_named_parts(self, mechanism: Mechanism, book: Book, is_believed: bool) -> tuple[Mechanism, list[str]]:
        """The mechanism with the rules and the pricing that the result names, and the names that could not be made."""
        named: list[tuple[Kind, str]] = [("rule", str(name)) for name in self.rule_names or ()]
        if self.entry.get("pricing"):
            named.append(("pricing", str(self.entry["pricing"])))

        known = _parts_by_name(mechanism, book)
        missing = []
        for kind, name in named:
            if name in known and not self._means_another(known[name], kind, is_believed):
                continue
            part = self._part(kind, name)
            if part is None:
                missing.append(name)
            elif kind == "pricing":
                mechanism = mechanism.plus(part)
            else:
                mechanism = self._with_rule(mechanism, book, part)
        return mechanism, missing

    def _with_rule(self, mechanism: Mechanism, book: Book, rule: Part) -> Mechanism:
        if any(other.name == rule.name for other in mechanism.rules(book)):
            mechanism = mechanism.without(rule.name)
        # A rule with no audit has no part in a check, and an earlier release kept no settings for it.
        if ("rule", rule.name) in self.records or overrides(type(rule), Rule, ["faults"]):
            return mechanism.plus(rule)
        return mechanism

    def _means_another(self, part: Part, kind: Kind, is_believed: bool) -> bool:
        """Whether the result says that this name stood for another part than the mechanism's own."""
        is_built_in = type(part) in built_in(kind).values()
        if part.name in self.custom:
            return is_built_in
        record = self.records.get((kind, part.name))
        if not is_believed or not is_built_in or record is None:
            return False
        return built_in(kind).get(record.type) is not type(part) or record.settings != settings_of(part)

    def _part(self, kind: Kind, name: str) -> Part | None:
        """A rule or a pricing that only the result names, if it can be made."""
        record = self.records.get((kind, name))
        if record is not None and record.settings is not None:
            return record.part()
        if name in self.custom:
            return None
        part = part_named(name)
        if isinstance(part, Rule | Pricing):
            return part
        return None

    def _not_loaded(self, name: str) -> InputError:
        advice = "give `check` its mechanism"
        has_settings = name in (self.entry.get("settings") or {})
        if has_settings or not is_loaded("rule", name):
            advice = f"{HOW}, or {advice}"
        return InputError(f"the result was cleared under {name!r}, which is not loaded: {advice}")


def _parts_by_name(mechanism: Mechanism, book: Book) -> dict[str, Part]:
    parts = parts_of(mechanism, book)
    return {part.name: part for part in (*named_apart(parts), pricing_of(mechanism, parts))}
