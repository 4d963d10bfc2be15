"""The pricings that a book's term `pricing` can name."""

from optdsl.pricing.marginal import Marginal
from optdsl.pricing.own_limit import OwnLimit, PayAsBid
from optdsl.pricing.uniform import Uniform
from optdsl.pricing.vcg import VCG
from optdsl.words.pricing import Pricing

PRICINGS: dict[str, Pricing] = {own.name: own for own in (Marginal(), Uniform(), PayAsBid(), VCG(), OwnLimit())}
