"""The values in a book file: how each is read, and how the JSON Schema describes it."""

import re
from collections.abc import Mapping
from datetime import date
from fractions import Fraction
from typing import Annotated

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from optdsl.io.tables.cells import trim
from optdsl.util import numbers

_FRACTION = r"^-?[0-9]{1,400}/[1-9][0-9]{0,400}$"
_NUMERAL = re.compile(r"[-+]?(?:\d{1,400}(\.\d*)?|(\.\d+))([eE][-+]?\d+)?")
_NUMBER_SCHEMA = {"anyOf": [{"type": "number"}, {"type": "string", "pattern": _FRACTION}]}
_SURROGATE = r"[\ud800-\udfff]"


def _number(value: object) -> numbers.Number:
    if isinstance(value, str):
        text = trim(value)
        numeral = _NUMERAL.fullmatch(text)
        if numeral:
            has_point_or_exponent = any(numeral.groups())
            value = float(text) if has_point_or_exponent else int(text)
        elif re.match(_FRACTION, text):
            value = Fraction(text)
        elif re.search(r"\d[, ]\d", text):
            raise ValueError(f"must be a number with a decimal point and no separators, not {value!r:.60}")
    return numbers.finite(value, "")


def _name(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or not trim(value):
        raise ValueError(f"must be text that is not empty, not {value!r:.60}")
    if isinstance(value, str) and not value.isascii() and re.search(_SURROGATE, value):
        raise ValueError(f"holds half of a Unicode character: {value!r:.60}")
    return str(value)


def _day(value: object) -> str | date:
    if isinstance(value, bool) or not isinstance(value, str | int | date):
        raise ValueError(f"must be a date, written YYYY-MM-DD, not {value!r:.60}")
    if isinstance(value, date):
        return value
    return str(value)


def fold(value: object) -> object:
    """A key or keyword in its usual spelling: `Min Fill`, `minFill` and `MIN_FILL` are `min_fill`."""
    if not isinstance(value, str) or (value.isidentifier() and value.islower()):
        return value
    return re.sub(r"[ -]|(?<=[a-z])(?=[A-Z])", "_", trim(value)).lower()


def _name_or_weights(value: object) -> str | dict[str, numbers.Number]:
    if not isinstance(value, Mapping):
        return _name(value)
    return {_name(name): _number(weight) for name, weight in value.items()}


def _ladder_steps(value: object) -> object:
    if isinstance(value, Mapping):
        return list(value.items())
    return value


Number = Annotated[numbers.Number, PlainValidator(_number), WithJsonSchema(_NUMBER_SCHEMA)]
Name = Annotated[str, PlainValidator(_name), WithJsonSchema({"type": "string", "minLength": 1})]
Day = Annotated[str | date, PlainValidator(_day), WithJsonSchema({"type": "string", "format": "date"})]
NameOrWeights = Annotated[
    str | dict[str, numbers.Number],
    PlainValidator(_name_or_weights),
    WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "object", "additionalProperties": _NUMBER_SCHEMA}]}),
]
Keyword = BeforeValidator(fold)
Pairs = list[tuple[Number, Number]]
Ladder = Annotated[Pairs, BeforeValidator(_ladder_steps)]
OwnData = Annotated[dict[Name, object], Field(description="Fields of your own, for your rules to read.")]
