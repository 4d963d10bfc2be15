"""Quick ways to find losing states, in numpy. They propose rows, and prove nothing.

The loss is convex wherever the options that the exchange holds are linear. So it peaks at a vertex where their kinks
and the simplex's faces meet. A vertex is named by its basis: the n planes through it, counting hinges, then faces.

Leave one plane out of a basis, and the others meet in a line. A walk looks along each of those n lines, across the
whole simplex, and moves to the vertex with the greatest loss. Many walks go at once, as the first axis of each array.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from optdsl.backends.matrix_form import Array
from optdsl.util.tolerances import DUST, EDGE, NOISE, SINGULAR

_MOST_ENTRIES = 48_000
"""Every vertex is listed if the n by n systems of all the bases have no more entries than this."""
_MOST_STEPS = 25
"""Of one walk."""
_WALKS = 24
"""For each unit of effort."""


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
    def peak_planes(self) -> Array:
        """The planes that can form a peak: those of the held kinks, and the faces."""
        faces = len(self.hinges) + np.arange(len(self.line))
        return np.append(np.flatnonzero(self.weights < 0), faces)


def all_vertices(loss: Loss) -> tuple[Array, Array] | None:
    """Every state that could be the worst, and their bases; `None` if they are too many."""
    planes = loss.peak_planes
    n = len(loss.line) - 1
    if math.comb(len(planes), n) * n * n > _MOST_ENTRIES:
        return None
    bases, states, _ = _solve_bases(loss.hinges, planes[_combinations(len(planes), n)])
    return states, bases


def meeting_points(hinges: Array) -> Array:
    """Every point of the simplex at which these hinges and its faces meet, once."""
    count, dimension = hinges.shape
    _, points, _ = _solve_bases(hinges, _combinations(count + dimension, dimension - 1))
    points[points < EDGE] = 0
    to_eleven_digits = np.round(np.log(np.maximum(points, EDGE)), 11)
    _, distinct = np.unique(to_eleven_digits, axis=0, return_index=True)
    return points[distinct]


def basis_near(hinges: Array, state: Array) -> Array:
    """The n independent planes that pass closest to a state."""
    planes = _planes(hinges)
    chosen: list[int] = []
    # Gram-Schmidt, starting from the plane Σx = 1 that every state lies in.
    span = np.ones((1, len(state))) / math.sqrt(len(state))
    for plane in np.argsort(np.abs(planes @ state), kind="stable"):
        rest = planes[plane] - span.T @ (span @ planes[plane])
        length = np.linalg.norm(rest)
        if length > DUST:
            chosen.append(plane)
            span = np.vstack([span, rest / length])
            if len(span) == len(state):
                break
    return np.array(chosen)


def starts(loss: Loss, tightest: Array, random: np.random.Generator, effort: int) -> Array:
    """Bases to climb from: some of the `tightest`, which nearly lose, or with more effort a short walk from them."""
    pool = tightest[: 100 + 50 * effort]
    if effort == 1:
        return pool[random.permutation(len(pool))[:_WALKS]]
    bases = random.choice(pool, _WALKS * effort)
    for _ in range(1 + effort // 2):
        _, _, bases = _step(loss, bases, random)
    return bases


def climb(loss: Loss, bases: Array) -> tuple[Array, Array]:
    """Move from each vertex to the best on any line through it, while that helps. Gives all the states and bases."""
    states_passed = []
    bases_passed = []
    for _ in range(_MOST_STEPS):
        valid, states, bases = _step(loss, bases)
        states_passed.append(states)
        bases_passed.append(valid)
        if not len(bases):
            break
    return np.vstack(states_passed), np.vstack(bases_passed)


def _planes(hinges: Array) -> Array:
    """The normal of each plane: the hinges, and then the faces, on each of which a coordinate is 0."""
    return np.vstack([hinges, np.eye(hinges.shape[1])])


@functools.lru_cache(maxsize=16)
def _combinations(plane_count: int, n: int) -> Array:
    return np.array(list(itertools.combinations(range(plane_count), n)))


def _solve_bases(hinges: Array, bases: Array) -> tuple[Array, Array, Array]:
    """For the bases that give a state: those bases, their states, and the directions of the lines from each.

    A state lies on its n planes, and sums to 1. So it is the last column of the inverse of those n + 1 rows. Each other
    column is the direction that leaves one of the planes, and stays on the rest.
    """
    first_face, dimension = hinges.shape
    systems = np.concatenate([_planes(hinges)[bases], np.ones((len(bases), 1, dimension))], axis=1)
    regular = np.abs(np.linalg.det(systems)) > SINGULAR
    inverse = np.linalg.inv(systems[regular])
    states = inverse[:, :, -1]
    valid = (states.min(axis=1) > -NOISE) & (np.abs(inverse).max(axis=(1, 2)) < 1 / NOISE)
    bases = bases[regular][valid]
    states = np.maximum(states[valid], 0)

    # On a face the coordinate is exactly 0, whatever the rounding.
    vertex, slot = np.nonzero(bases >= first_face)
    states[vertex, bases[vertex, slot] - first_face] = 0
    return bases, states, inverse[valid, :, :-1].transpose(0, 2, 1)


def _along_lines(loss: Loss, states: Array, directions: Array) -> tuple[Array, Array]:
    """The loss at each stop on each line, and the plane that is met there. Both are by vertex, line and stop.

    The stops are where the line enters the simplex, crosses each kink in turn, and leaves. One that cannot be a peak,
    since its kink is sold or lies outside, has a loss of −inf.
    """
    used = np.flatnonzero(loss.weights)
    hinges = loss.hinges[used]
    weights = loss.weights[used]

    # How far along its direction a line meets each face and each kink.
    flat = NOISE * np.abs(directions).max(axis=2, keepdims=True)
    level = (states @ hinges.T)[:, None, :]
    rate = directions @ hinges.T
    with np.errstate(divide="ignore", invalid="ignore"):
        to_faces = -states[:, None, :] / directions
        to_kinks = np.where(np.abs(rate) > flat, -level / rate, np.inf)
    behind = np.where(directions > flat, to_faces, -np.inf)
    ahead = np.where(directions < -flat, to_faces, np.inf)
    start = behind.max(axis=2, keepdims=True)
    end = ahead.min(axis=2, keepdims=True)
    order = np.argsort(to_kinks, axis=2)
    to_kinks = np.take_along_axis(to_kinks, order, axis=2)

    # Far behind, only the kinks whose hinges fall along the line pay. Each crossing then bends the slope.
    line_rate = directions @ loss.line
    first_slope = np.minimum(rate, 0) @ weights + line_rate
    bends = np.take_along_axis(np.abs(rate) * weights, order, axis=2)
    slopes = np.cumsum(np.concatenate([first_slope[..., None], bends], axis=2), axis=2)

    # The loss is worked out at the start, and carried from stop to stop.
    kinks_at_start = np.maximum(level + start * rate, 0) @ weights
    first_loss = kinks_at_start + (states @ loss.line)[:, None] + start[..., 0] * line_rate
    rises = slopes * np.diff(np.concatenate([start, np.clip(to_kinks, start, end), end], axis=2), axis=2)
    losses = np.cumsum(np.concatenate([first_loss[..., None], rises], axis=2), axis=2)
    losses[..., 1:-1][(bends >= 0) | (to_kinks <= start) | (to_kinks >= end)] = -np.inf

    first_face = len(loss.hinges)
    entry_face = first_face + behind.argmax(axis=2)[..., None]
    exit_face = first_face + ahead.argmin(axis=2)[..., None]
    return losses, np.concatenate([entry_face, used[order], exit_face], axis=2)


def _step(loss: Loss, bases: Array, random: np.random.Generator | None = None) -> tuple[Array, Array, Array]:
    """The valid bases, their states, and the bases to go on to: each one's best neighbour, or one at random."""
    bases, states, directions = _solve_bases(loss.hinges, bases)
    losses, planes = _along_lines(loss, states, directions)
    count, line_count, stop_count = losses.shape
    losses = losses.reshape(count, line_count * stop_count)
    planes = planes.reshape(count, line_count * stop_count)

    each = np.arange(count)
    if random is None:
        best = losses.argmax(axis=1)
        moves = losses[each, best] > loss.at(states) + NOISE * (states @ loss.size)
    else:
        best = np.where(losses > -np.inf, random.random(losses.shape), -np.inf).argmax(axis=1)
        moves = np.ones(count, bool)

    # The plane that the line leaves is swapped for the one that it meets.
    neighbours = bases.copy()
    neighbours[each, best // stop_count] = planes[each, best]
    return bases, states, np.unique(np.sort(neighbours[moves], axis=1), axis=0)
