"""Coverage of the breakdown bands, on the design of Masten and Poirier's Tables 1 and 2.

python -m benchmarks.coverage.breakdown [paper] [literal] [other] [--simulations 500]
"""

import argparse

import numpy as np
import pandas as pd
from scipy.stats import truncnorm

import shardstrap as ss
from shardstrap.methods.breakdown.bounds import Comparison
from shardstrap.methods.breakdown.distributions import Distributions, Support
from shardstrap.methods.breakdown.frontier import inner_area, region_area
from shardstrap.methods.breakdown.margins import allowed_misses, min_area_margins

N, DRAWS = 500, 1000
SHARES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
# Every true frontier reaches zero by c = 0.33, so this grid holds all of each.
C = np.linspace(0, 0.4, 50)
# By step: Table 1's coverage and Table 2's ratio of areas.
PAPER = {
    1: ([0.986, 0.992, 0.990, 0.928, 0.892], [0.759, 0.716, 0.705, 0.740, 0.774]),
    2: ([0.956, 0.990, 0.990, 0.936, 0.884], [0.779, 0.730, 0.722, 0.746, 0.763]),
    4: ([0.974, 0.994, 0.994, 0.980, 0.956], [0.604, 0.552, 0.541, 0.529, 0.468]),
}


def design(ranks, treated):
    return pd.DataFrame(
        {"y": treated + (1 + 0.1 * treated) * truncnorm.ppf(ranks, -4, 4), "x": treated}
    )


def simulate(n, seed):
    generator = np.random.default_rng(seed)
    return design(generator.random(n), generator.integers(2, size=n))


def analyse(frame, seed, *, draws=DRAWS, scheme="multinomial", **options):
    resampling, compute = ss.Resampling(draws, seed, scheme), ss.Compute(workers=1)
    options = {"c": C, "t": [0.5], "taus": [0.5], **options}
    return ss.breakdown(
        frame, outcome="y", treatment="x", resampling=resampling, compute=compute, **options
    )


def population(c=C):
    ranks = (np.arange(100_000) + 0.5) / 100_000
    return analyse(design(np.tile(ranks, 2), np.repeat([0, 1], len(ranks))), 0, draws=1, c=c)


def by_share(result, name):
    return result.tables["frontier"][name].to_numpy().reshape(len(SHARES), -1)


def score(result, truth):
    """For each share: whether the band covers at every c, and its share of the region's area."""
    covered = (by_share(result, "band_lower") <= by_share(truth, "estimate") + 1e-9).all(axis=1)
    return covered, result.tables["area"].eval("lower / estimate").to_numpy()


def show(title, head, rows):
    print(f"\n### {title}\n")
    for row in [head, ["---"] * len(head), *rows]:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def beside_the_paper(simulations):
    truth, measured = population(), {}
    for step in PAPER:
        results = (analyse(simulate(N, s), s, step=step) for s in range(simulations))
        measured[step] = np.nanmean([score(result, truth) for result in results], axis=0)
    for k, (title, tolerance) in enumerate([("Coverage", 0.04), ("Area ratio", 0.06)]):
        rows = [
            [step]
            + [
                f"{ours:.3f} ({theirs:.3f}){'*' * bool(abs(ours - theirs) > tolerance + 1e-9)}"
                for ours, theirs in zip(measured[step][k], PAPER[step][k], strict=True)
            ]
            for step in PAPER
        ]
        show(f"{title}: ours (the paper's), * if over {tolerance} apart", ["Step", *SHARES], rows)


def literal_scores(frame, seed, c, truth, step, repaired):
    """Score the band of equations 14 and 16 with nothing added.

    If `repaired`, the perturbed CDFs are clipped and rearranged and the frontier is kept in
    [0, 1]; otherwise neither is.
    """
    support, atom = Support.of_rows(frame.y.to_numpy(), frame.x.to_numpy(), 2)
    weights = ss.Resampling(DRAWS, seed, "multinomial").matrix(N).T[np.argsort(atom)]
    centre, _ = Distributions.from_masses(np.ones((N, 1)), support)
    drawn, _ = Distributions.from_masses(np.ascontiguousarray(weights), support)
    moved = drawn.extrapolate(centre, step, support)
    if not repaired:
        cdf = centre.cdf + step * (drawn.cdf - centre.cdf)
        moved = Distributions(cdf, moved.propensity, moved.cell_share)

    def frontiers(theta):
        ranked, free = (
            Comparison.of(support, z=0, lead=1, conditional=False).gains(theta, c).T.swapaxes(0, 1)
        )
        ratio = (ranked - SHARES[:, None, None]) / np.maximum(ranked - free, 1e-9)
        return np.clip(ratio, 0, 1) if repaired else ratio

    deviations = (frontiers(moved) - frontiers(centre)) / step
    margins = [
        min_area_margins(d, np.ones(len(c)), allowed_misses(DRAWS, 0.95)) for d in deviations
    ]
    estimate = np.clip(frontiers(centre)[..., 0], 0, 1)
    band = np.maximum(estimate - margins, 0)
    with np.errstate(invalid="ignore"):
        return (band <= truth + 1e-9).all(axis=1), inner_area(band, c) / region_area(estimate, c)


def pairs(scores):
    return [f"{covered:.3f}, {area:.2f}" for covered, area in np.nanmean(scores, axis=0).T]


def literal_readings(simulations):
    rows = []
    for top, repaired, steps in ((0.4, True, (1, 2, 4)), (0.15, False, (1, 2, 4, 6))):
        c = np.linspace(0, top, 50)
        truth = by_share(population(c), "estimate")
        for step in steps:
            scores = [
                literal_scores(simulate(N, s), s, c, truth, float(step), repaired)
                for s in range(simulations)
            ]
            rows.append([f"0 to {top}", "yes" if repaired else "no", step, *pairs(scores)])
    show("Equation 14 alone: coverage, area ratio", ["c", "Clipped", "Step", *SHARES], rows)


def other_bands(simulations):
    truth, rows, covered = population(), [], []
    for band in ("min_area", "constant", "smooth"):
        scores = []
        for s in range(simulations):
            result = analyse(simulate(N, s), s, draws=500, scheme="exponential", band=band)
            scores.append(score(result, truth))
            if band == "min_area":
                covered.append(other_intervals(result, truth))
        rows.append([band, *pairs(scores)])
    show("Default resampling and step: coverage, area ratio", ["Band", *SHARES], rows)
    shares = pd.DataFrame(covered).mean()
    show("Other intervals", ["Interval", "Coverage"], [(k, f"{v:.3f}") for k, v in shares.items()])


def other_intervals(result, truth):
    point = truth.tables["breakdown_point"].estimate[0]
    covered = {"breakdown_point, lower bound": result.tables["breakdown_point"].lower[0] <= point}
    for name in ("ate", "att", "qte", "benefit"):
        table, true = result.tables[name], truth.tables[name].estimate
        outer = np.where(table.side == "lower", true - table.band_lower, table.band_upper - true)
        covered[f"{name}, band holds the identified set at every c"] = (outer >= -1e-9).all()
    return covered


if __name__ == "__main__":
    studies = {"paper": beside_the_paper, "literal": literal_readings, "other": other_bands}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; default all")
    parser.add_argument("--simulations", type=int, default=500)
    arguments = parser.parse_args()
    print(f"## Breakdown frontiers\n\nN = {N}, {arguments.simulations} simulations")
    for name in arguments.studies or studies:
        studies[name](arguments.simulations)
