"""The shape of a book file, from which come its checks and its JSON Schema.

The docstring of each entry, and the description of each key, appear in the schema.
"""

from collections.abc import Mapping
from typing import Annotated, Literal, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, Tag, WithJsonSchema, model_validator

from optdsl.io.books.values import Day, Keyword, Ladder, Name, NameOrWeights, Number, OwnData, Pairs, fold
from optdsl.market.orders import Duration, Side
from optdsl.market.terms import Exercise, Offset, Protocol
from optdsl.plugins.kinds import ConditionType, InstrumentType
from optdsl.plugins.registry import is_loaded

VERSION = 1
BUILT_IN = "<built in>"
PLUGIN = "<plugin>"
BRANCHES = (BUILT_IN, PLUGIN)
"""The tags of the two forms that an instrument or a condition may take. Pydantic puts them in a fault's path."""


def value_under(mapping: Mapping[object, object], key: object) -> object:
    """The value of a key, however the file spells it."""
    for spelling, value in mapping.items():
        if fold(spelling) == key:
            return value
    return None


def _other_than(types: tuple[str, ...]) -> WithJsonSchema:
    return WithJsonSchema({"type": "string", "not": {"enum": list(types)}})


def _by_type(types: tuple[str, ...]) -> Discriminator:
    """A type that is not built in is taken for a plugin's."""

    def branch(given: object) -> str:
        if not isinstance(given, Mapping):
            return BUILT_IN
        stated = value_under(given, "type")
        if not stated or not isinstance(stated, str):
            return BUILT_IN
        if fold(stated) not in types or is_loaded("condition", stated):
            return PLUGIN
        return BUILT_IN

    return Discriminator(branch)


def _rule_entry(given: object) -> object:
    """A rule without settings may be given by its name alone."""
    if isinstance(given, str):
        return {"type": given}
    return given


class Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _with_usual_keys(cls, given: object) -> object:
        if not isinstance(given, Mapping):
            return given
        folded = {fold(key): value for key, value in given.items()}
        if len(folded) < len(given):
            raise ValueError("has a key that is repeated in another spelling")
        # A key with nothing after it is as good as absent, so a forgotten limit is never a market order.
        known = cls.model_fields
        return {
            key: value for key, value in folded.items() if not (isinstance(value, str) and not value and key in known)
        }


class NamedEntry(Entry):
    """Something that is looked up by its type. Its other keys are the fields of its class."""

    model_config = ConfigDict(extra="allow")

    type: Name


class RuleEntry(NamedEntry):
    """A rule that joins the mechanism's. Its other keys are its settings."""

    name: Name | None = Field(None, description="What results and LP files call it, if not its type.")


class ListingEntry(Entry):
    """What any instrument may have."""

    bounds: tuple[Number | None, Number | None] | None = Field(
        None, description="The least and the most price. null leaves a side open."
    )
    previous: Number | None = Field(None, description="The last price.")
    listed: bool = Field(True, description="false for an instrument that is only a leg of products.")
    data: OwnData | None = None


class PluginInstrumentEntry(ListingEntry, NamedEntry):
    """A plugin's instrument. Its other keys are the fields of its class."""

    model_config = ConfigDict(extra="allow")

    type: Annotated[Name, _other_than(get_args(InstrumentType))]


class PluginConditionEntry(NamedEntry):
    """A plugin's condition. Its other keys are the fields of its class."""

    type: Annotated[Name, _other_than(get_args(ConditionType))]


class InstrumentEntry(ListingEntry):
    """An instrument, under the name by which orders refer to it."""

    type: Annotated[InstrumentType, Keyword]
    underlying: NameOrWeights | None = Field(None, description="A name, or {name: weight} for a basket.")
    strike: Number | None = Field(None, description="A forward's is 0 unless given.")
    expiry: Day | None = None
    legs: dict[Name, Number] | None = Field(None, description="A product's instruments and their weights.")
    points: Pairs | None = Field(None, description="The [price, payoff] corners of a piecewise linear payoff.")
    slope: Number | None = Field(None, description="The slope of a piecewise linear payoff after its last point.")


class ConditionEntry(Entry):
    """A restriction on how orders fill."""

    type: Annotated[ConditionType, Keyword]
    orders: list[Name] | None = Field(None, description="one_cancels_other, commitment, joint_limit: the orders' ids.")
    parent: Name | None = Field(None, description="linked: the id of the parent.")
    child: Name | None = Field(None, description="linked: the id of the order that fills no larger a share.")
    cost: Number | None = Field(None, description="commitment: what its owner bears if it is on. By default 0.")
    quantity: Number | None = Field(None, description="joint_limit: the most that the fills add up to.")
    account: Name | None = Field(None, description="position_limit, collateral: the account.")
    amount: Number | None = Field(None, description="collateral: the most that the account may lose.")
    limit: Number | None = Field(None, description="position_limit: the most units, long or short.")
    instrument: Name | None = Field(None, description="position_limit: the instrument. Without it, each one.")
    held: dict[Name, Number] | None = Field(None, description="position_limit: the positions beforehand.")
    fraction: Number | None = Field(None, description="least_fill: the least share of the quantity.")
    size: Number | None = Field(None, description="whole_lots: the size of a lot.")


AnyInstrument = Annotated[
    Annotated[InstrumentEntry, Tag(BUILT_IN)] | Annotated[PluginInstrumentEntry, Tag(PLUGIN)],
    _by_type(get_args(InstrumentType)),
]
AnyCondition = Annotated[
    Annotated[ConditionEntry, Tag(BUILT_IN)] | Annotated[PluginConditionEntry, Tag(PLUGIN)],
    _by_type(get_args(ConditionType)),
]
AnyRule = Annotated[RuleEntry, BeforeValidator(_rule_entry, json_schema_input_type=RuleEntry | str)]


class OrderEntry(Entry):
    """An offer to buy or sell."""

    model_config = ConfigDict(
        json_schema_extra={
            "allOf": [
                {"oneOf": [{"required": ["instrument"]}, {"required": ["legs"]}]},
                {"oneOf": [{"required": ["limit"]}, {"required": ["ladder"]}]},
            ]
        }
    )

    id: Name
    side: Annotated[Side, Keyword]
    instrument: Name | None = None
    legs: dict[Name, Number] | None = Field(None, description="The instruments and weights in one unit of the order.")
    quantity: Number | None = Field(None, description="The most units. The default is 1.")
    limit: Number | None = Field(None, description="The net price of one unit. null is a market order.")
    ladder: Ladder | None = Field(None, description="[limit, total quantity at that limit] steps.")
    against: NameOrWeights | None = Field(
        None, description="Batch: the asset that pays, or a basket order's assets and shares."
    )
    value: Number | None = Field(None, description="Batch: a basket order's size, in the reference asset.")
    account: Name | None = None
    all_or_none: bool | None = None
    min_fill: Number | None = Field(
        None, description="The order trades at least this fraction of its quantity, or nothing."
    )
    lot: Number | None = Field(None, description="The order trades whole multiples of this.")
    conditions: list[AnyCondition] | None = None
    duration: Annotated[Duration, Keyword] | None = None
    data: OwnData | None = None


class BookFile(Entry):
    """The instruments, orders and terms of a market."""

    model_config = ConfigDict(title="optdsl book")

    schema_address: str | None = Field(None, alias="$schema")
    version: Literal[1] = 1
    mechanism: Name | None = Field(None, description="options, batch, auction, welfare, or a plugin's.")
    rules: list[AnyRule] | None = Field(None, description="Rules that join the mechanism's.")
    # A key for each field of `Terms`. Their order here is that of the schema and of the messages.
    offset: Annotated[Offset, Keyword] | None = Field(None, description="Whether the exchange may owe L at expiry.")
    rate: Number | None = Field(None, description="Continuous yearly interest, at which L is discounted.")
    years: Number | None = Field(None, description="Time to expiry.")
    quote_date: Day | None = None
    lot: Number | None = Field(None, description="Every fill is a whole multiple of this.")
    epsilon: Number | None = Field(None, description="How far out of the money an excluded order must be.")
    tick: Number | None = Field(None, description="Every atom's price is a whole multiple of this.")
    arbitrage_free: bool | None = Field(None, description="Keep prices free of arbitrage across strikes.")
    reference: Name | None = Field(None, description="The asset whose price is 1.")
    min_fill: Number | None = Field(None, description="The least filled fraction of an order that is in the money.")
    fee: Number | None = Field(None, description="The share of the value sold that a trader does not get back.")
    max_orders: int | None = Field(None, strict=True, description="The most orders that may trade.")
    exercise: Exercise | None = Field(None, description="Whether options may be exercised early.")
    pricing: str | None = Field(None, description="Who pays what: marginal, uniform, pay_as_bid, vcg, or a plugin's.")
    fluctuation: Number | None = Field(None, description="The factor by which a price may leave its previous price.")
    min_price: Number | None = Field(None, description="The least price of any asset.")
    min_amount: Number | None = Field(
        None, description="The fewest units that an order which trades may buy, and sell."
    )
    protocol: Annotated[Protocol, Keyword] | None = Field(None, description="Settle by this protocol's arithmetic.")
    instruments: dict[Name, AnyInstrument] | None = None
    orders: list[OrderEntry] | None = None
    conditions: list[AnyCondition] | None = None
    balances: dict[Name, dict[Name, Number]] | None = Field(
        None, description="Batch: what each account holds of each asset."
    )
