"""Each bucket's influence on every value of the statistic, from which linear draws are made.

A sorted effect q(u) moves in two ways. The coefficients move the effects of the rows near it, by
those rows' mean gradient. And weight that is added under it pushes it down, by that weight over
the density of the effects there. Both are measured in a window of percentiles around u.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from shardstrap.arrays import Floats, Integers, dense, read_only
from shardstrap.engine.sample import Chunk, Sample
from shardstrap.engine.session import Session
from shardstrap.methods.sorted_effects.classification import TRAITS, Classifier
from shardstrap.methods.sorted_effects.effects import PopulationEffects
from shardstrap.methods.sorted_effects.gradients import Gradients, above, below
from shardstrap.methods.sorted_effects.kernels.bins import find_bins
from shardstrap.methods.sorted_effects.populations import Population
from shardstrap.methods.sorted_effects.statistic import Statistic
from shardstrap.models.influence import coefficient_influence


class Windows(NamedTuple):
    """One population's (G,) effects at the two ends of each window, and its gradients."""

    lows: Floats
    highs: Floats
    gradients: Gradients


def window_ends(probabilities: Floats, rows: int) -> Floats:
    """(2 G,) the percentiles at which the windows begin, then those at which they end.

    The fifth root balances the density's bias against its noise: about 1% each in a million rows.
    """
    room = np.minimum(probabilities, 1 - probabilities)
    reach = room * np.minimum(1.2 * (rows * room) ** -0.2, 0.9)
    return np.concatenate([probabilities - reach, probabilities + reach])


def influences(
    session: Session,
    sample: Sample,
    statistic: Statistic,
    estimates: Mapping[str, Floats],
    windows: Sequence[Windows],
) -> dict[str, Floats]:
    """(slots, ...) influence on each of the statistic's full-sample `estimates`, but `lost`."""
    moves = coefficient_influence(session, statistic.fit, sample)
    populations, effects = statistic.populations, statistic.full_sample_effects()
    shapes: dict[str, tuple[int, ...]] = {}
    for k, population in enumerate(populations):
        shapes |= {f"weights{k}": (len(statistic.probabilities) + 1,), f"effects{k}": ()}
        if population.classifier is not None:
            shapes[f"groups{k}"] = (population.classifier.size, 2)
    sums = session.slot_sums(shapes, _add, populations, effects, statistic.tails, sample=sample)

    found, averages, quantiles = {"coefficients": moves}, [], []
    for k, (population, (lows, highs, gradients)) in enumerate(
        zip(populations, windows, strict=True)
    ):
        under = np.cumsum(sums[f"weights{k}"], axis=1)
        weights = under[:, -1]
        # The weight that a slot has under each quantile, beyond its due.
        excess = under[:, :-1] - np.outer(weights, under[:, :-1].sum(axis=0) / weights.sum())
        inside, means = gradients.means(np.r_[lows, -np.inf], np.r_[highs, np.inf])
        shifts = np.tensordot(moves, means, ((1, 2), (1, 2)))
        quantiles.append(shifts[:, :-1] - excess * (highs - lows) / inside[:-1])
        own = sums[f"effects{k}"] - estimates["average"][0, k] * weights
        averages.append(shifts[:, -1] + own / weights.sum())
        if population.classifier is not None:
            found[f"groups{k}"] = sums[f"groups{k}"]
            for group, (at, sign) in enumerate(zip(statistic.tails, (1, -1), strict=True)):
                if highs[at] - lows[at] > population.slack:  # Else the rows there tie, and stay.
                    window = (population.classifier, effects[k], lows[at], highs[at])
                    crossing = _crossing(sample, window, moves, excess[:, at])
                    found[f"groups{k}"][..., group] += sign * crossing
    return found | {"average": np.stack(averages, axis=1), "quantiles": np.stack(quantiles, axis=1)}


def _add(
    sums: dict[str, Floats],
    chunk: Chunk,
    slots: Integers,
    populations: Sequence[Population],
    effects: Sequence[PopulationEffects],
    tails: tuple[int, int],
) -> None:
    """Add each slot's weight between the quantiles, its effects, and its traits in each group."""
    for k, (population, each) in enumerate(zip(populations, effects, strict=True)):
        assert population.quantiles is not None
        rows, weights = each.rows(chunk)
        if not len(weights):
            continue
        inside = each.inside(chunk)
        own, weights, edges = slots[inside], weights[:, 0], read_only(above(population.quantiles))
        low, high = population.quantiles[list(tails)] + population.slack
        members = np.zeros((2, len(own)))
        for _, values in each.by_tau(rows):
            cells = own * (len(edges) + 1) + find_bins(edges, values)
            np.add.at(sums[f"weights{k}"].reshape(-1), cells, weights)
            np.add.at(sums[f"effects{k}"], own, weights * values)
            if population.classifier is not None:
                members += [values <= low, values > high]
        for group, counts in enumerate(members if population.classifier else ()):
            assert population.classifier is not None
            chosen = np.flatnonzero(counts)
            entries = population.classifier.entries(chunk[TRAITS][inside][chosen]).tocoo()
            row = chosen[entries.col]
            amounts = entries.data * (counts * weights)[row]
            np.add.at(sums[f"groups{k}"][..., group], (own[row], entries.row), amounts)


_Window = tuple[Classifier, PopulationEffects, float, float]


def _crossing(sample: Sample, window: _Window, moves: Floats, excess: Floats) -> Floats:
    """(slots, F) the traits that come under a threshold as it and the effects near it move.

    Rows enter at the rate of the density times the threshold's move less their own. The threshold
    moves so as to keep the group's share, which leaves only the covariance of traits and gradients.
    """
    sums = sample.fold(_window_sums, *window)
    assert sums is not None  # A chunk may hold no row of a population, but the sample does.
    traits, gradients = sums
    typical = traits / traits[0]
    covariances = gradients - typical[:, None, None] * gradients[0]
    turning = np.tensordot(moves, covariances, ((1, 2), (1, 2))) / (window[3] - window[2])
    return np.asarray(-turning - np.outer(excess, typical))


def _window_sums(
    chunk: Chunk, classifier: Classifier, effects: PopulationEffects, low: float, high: float
) -> tuple[Floats, Floats] | None:
    """(F,) weighted traits in a window of the effect, and (F, p, T) those times the gradient."""
    rows, weights = effects.rows(chunk)
    if not len(weights):
        return None
    traits = chunk[TRAITS][effects.inside(chunk)]
    totals = np.zeros(classifier.size)
    gradients = np.zeros((classifier.size, *effects.coefficients.shape[:2]))
    for tau, (coefficients, values) in enumerate(effects.by_tau(rows)):
        near = np.flatnonzero((values > below(np.array(low))) & (values <= above(np.array(high))))
        if len(near):
            members = classifier.entries(traits[near]).multiply(weights[near].T)
            totals += members.sum(axis=1)
            own = {name: rows[name][near] for name in effects.effect.arrays}
            pool = partial(_pooled, members)
            gradients[..., tau] = effects.effect.gradients(own, coefficients, pool)
    return totals, gradients


def _pooled(members: Any, factor: Any, matrix: Any) -> Floats:
    return dense(members.multiply(factor) @ matrix)
