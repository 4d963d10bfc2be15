"""Quick ways to find losing states, in numpy. They propose rows, and prove nothing.

The loss is convex wherever the options that the exchange holds are linear. So it peaks at a vertex where their kinks
and the simplex's faces meet. A vertex is named by its basis: the n planes through it, counting hinges, then faces.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from optdsl.backends.matrix_form import Array
from optdsl.util.tolerances import DUST, EDGE, NOISE, SINGULAR

_LISTABLE = 12_000
_STEPS = 25


@dataclass(frozen=True)
class Loss:
    """`Σ weights·max(hinges·x, 0) + line·x`. The exchange is short where a weight is above 0."""

    hinges: Array
    weights: Array
    line: Array
    size: Array
    """`size·x` is the sum of the sizes of the payoffs that meet in the state x."""
    least_share: float = 1.0
    """The smallest trade, as a share of the largest."""

    def at(self, states: Array) -> Array:
        used = self.weights != 0
        return np.maximum(states @ self.hinges[used].T, 0) @ self.weights[used] + states @ self.line

    @property
    def corners(self) -> Array:
        """The planes that can form a peak."""
        return np.append(np.flatnonzero(self.weights < 0), len(self.hinges) + np.arange(len(self.line)))


def _planes(hinges: Array) -> Array:
    return np.vstack([hinges, np.eye(hinges.shape[1])])


def _frames(loss: Loss, bases: Array) -> tuple[Array, Array, Array]:
    """For the bases that give a state: those bases, their states, and the directions of the edges from each."""
    systems = np.concatenate([_planes(loss.hinges)[bases], np.ones((len(bases), 1, len(loss.line)))], axis=1)
    regular = np.abs(np.linalg.det(systems)) > SINGULAR
    inverse = np.linalg.inv(systems[regular])
    states = inverse[:, :, -1]
    inside = (states.min(axis=1) > -NOISE) & (np.abs(inverse).max(axis=(1, 2)) < 1 / NOISE)
    bases = bases[regular][inside]
    states = np.maximum(states[inside], 0)
    which, place = np.nonzero(bases >= len(loss.hinges))
    states[which, bases[which, place] - len(loss.hinges)] = 0
    return bases, states, inverse[inside, :, :-1].transpose(0, 2, 1)


@functools.lru_cache(maxsize=16)
def _choices(planes: int, n: int) -> Array:
    return np.array(list(itertools.combinations(range(planes), n)))


def all_vertices(loss: Loss) -> tuple[Array, Array] | None:
    """Every state that could be the worst, with its basis; `None` if they are too many."""
    corners = loss.corners
    n = len(loss.line) - 1
    if math.comb(len(corners), n) * n * n > 4 * _LISTABLE:
        return None
    bases, states, _ = _frames(loss, corners[_choices(len(corners), n)])
    return states, bases


def meeting_points(hinges: Array) -> Array:
    """Every point of the simplex at which these hinges and its faces meet."""
    size = hinges.shape[1]
    nothing = Loss(hinges, np.zeros(len(hinges)), np.zeros(size), np.zeros(size))
    points = _frames(nothing, _choices(len(hinges) + size, size - 1))[1]
    points[points < EDGE] = 0
    return points[np.unique(np.round(np.log(np.maximum(points, EDGE)), 11), axis=0, return_index=True)[1]]


def basis_near(hinges: Array, state: Array) -> Array:
    """The n independent planes that pass closest to a state."""
    planes = _planes(hinges)
    chosen = list[int]()
    span = np.ones((1, len(state))) / math.sqrt(len(state))
    for k in np.argsort(np.abs(planes @ state), kind="stable"):
        rest = planes[k] - span.T @ (span @ planes[k])
        length = np.linalg.norm(rest)
        if length > DUST:
            chosen.append(k)
            span = np.vstack([span, rest / length])
            if len(span) == len(state):
                break
    return np.array(chosen)


def _edges(loss: Loss, states: Array, directions: Array) -> tuple[Array, Array]:
    """Along each edge's whole line: the loss wherever it meets a plane, and that plane. Others have a loss of −inf."""
    used = np.flatnonzero(loss.weights)
    hinges = loss.hinges[used]
    weights = loss.weights[used]
    faces = len(loss.hinges)
    flat = NOISE * np.abs(directions).max(axis=2, keepdims=True)
    level = (states @ hinges.T)[:, None, :]
    rate = directions @ hinges.T
    with np.errstate(divide="ignore", invalid="ignore"):
        exits = -states[:, None, :] / directions
        kinks = np.where(np.abs(rate) > flat, -level / rate, np.inf)
    back = np.where(directions > flat, exits, -np.inf)
    ahead = np.where(directions < -flat, exits, np.inf)
    start = back.max(axis=2, keepdims=True)
    end = ahead.min(axis=2, keepdims=True)
    order = np.argsort(kinks, axis=2)
    kinks = np.take_along_axis(kinks, order, axis=2)
    turn = directions @ loss.line
    first = np.maximum(level + start * rate, 0) @ weights + (states @ loss.line)[:, None] + start[..., 0] * turn
    bends = np.take_along_axis(np.abs(rate) * weights, order, axis=2)
    slopes = np.cumsum(np.concatenate([(np.minimum(rate, 0) @ weights + turn)[..., None], bends], axis=2), axis=2)
    rises = slopes * np.diff(np.concatenate([start, np.clip(kinks, start, end), end], axis=2), axis=2)
    losses = np.cumsum(np.concatenate([first[..., None], rises], axis=2), axis=2)
    losses[..., 1:-1][(bends >= 0) | (kinks <= start) | (kinks >= end)] = -np.inf
    ends = faces + back.argmax(axis=2)[..., None], faces + ahead.argmin(axis=2)[..., None]
    return losses, np.concatenate([ends[0], used[order], ends[1]], axis=2)


def _step(loss: Loss, bases: Array, random: np.random.Generator | None = None) -> tuple[Array, Array, Array]:
    """The valid bases, their states, and a neighbour of each: the best one, or one at random."""
    bases, states, directions = _frames(loss, bases)
    losses, planes = (a.reshape(len(bases), a.shape[1] * a.shape[2]) for a in _edges(loss, states, directions))
    if random is not None:
        losses = np.where(losses > -np.inf, random.random(losses.shape), -np.inf)
    each = np.arange(len(bases))
    best = losses.argmax(axis=1)
    moves = np.ones(len(bases), bool) if random else losses[each, best] > loss.at(states) + NOISE * (states @ loss.size)
    neighbours = bases.copy()
    neighbours[each, best // (losses.shape[1] // bases.shape[1])] = planes[each, best]
    return bases, states, np.unique(np.sort(neighbours[moves], axis=1), axis=0)


def starts(loss: Loss, tightest: Array, random: np.random.Generator, effort: int) -> Array:
    """Where to climb from: the states that nearly lose, and with more effort, places a short walk from them."""
    pool = tightest[: 100 + 50 * effort]
    bases = pool[random.permutation(len(pool))[: 24 * effort]] if effort == 1 else random.choice(pool, 24 * effort)
    for _ in range(0 if effort == 1 else 1 + effort // 2):
        bases = _step(loss, bases, random)[2]
    return bases


def climb(loss: Loss, bases: Array) -> tuple[Array, Array]:
    """Move from each vertex to the best on any line through it, while that helps. Gives all the vertices passed."""
    passed = []
    for _ in range(_STEPS):
        here, states, bases = _step(loss, bases)
        passed.append((states, here))
        if not len(bases):
            break
    return np.vstack([states for states, _ in passed]), np.vstack([here for _, here in passed])
