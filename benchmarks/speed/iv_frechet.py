"""IV Fréchet regression against NumPy, SciPy and pandas, and at 50 million rows.

    python -m benchmarks.speed.iv_frechet [bootstrap] [point] [decomposition] [large]

`large` writes about 1 GB of Parquet and 6 GB of scratch files.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.special import ndtri

import shardstrap as ss
from benchmarks.harness import measure_apart, one_core, run_parts
from shardstrap.methods.iv_frechet.examples import simulated

GRID = np.arange(1, 20) / 20
COLUMNS = {u: f"p{round(100 * u)}" for u in GRID.tolist()}
CONTROLS = [f"control{k}" for k in range(16)]
ONE_WORKER = ss.Compute(workers=1)
DRAWS, PEER_DRAWS = 2000, 100


def zones(roughness, count=1444):
    """Groups in the shape of the paper's commuting zones. Rougher quantiles cross more often."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(count, 18)), columns=["z", "confounder", *CONTROLS])
    frame["x"] = 0.6 * frame.z + frame.confounder
    frame["pop"], frame["state"] = rng.lognormal(size=count), rng.integers(0, 48, count)
    steps = rng.gamma(1 / roughness, roughness, size=(count, len(GRID))) * np.gradient(ndtri(GRID))
    location = (frame.x + frame.confounder).to_numpy()[:, None]
    frame[list(COLUMNS.values())] = location + steps.cumsum(axis=1)
    return frame


def loop_bootstrap(frame, resampling):
    """Section 4.3 with everything that can be computed once taken out of the loop."""
    w = (frame["pop"] / frame["pop"].sum()).to_numpy()
    x, z, q = (
        frame[names].to_numpy()
        for names in (["x", *CONTROLS], ["z", *CONTROLS], list(COLUMNS.values()))
    )
    x, z = x - w @ x, z - w @ z
    influence = np.linalg.solve((z.T * w) @ x, z.T * w)
    coefficients = np.vstack([w @ q, influence @ q])
    x = np.column_stack([np.ones(len(x)), x])
    levers = np.linalg.solve((x.T * w) @ x, x.T * w)
    scores = np.column_stack([w, influence.T])[:, :, None] * (q - x @ coefficients)[:, None]
    scores = scores.reshape(len(x), -1)
    if resampling.cluster:
        scores = pd.DataFrame(scores).groupby(frame.state).sum().to_numpy()
    moves = (resampling.matrix(len(scores)) @ scores).reshape(-1, *coefficients.shape)
    draws, crossing = [], 0.0
    for move in moves:
        curves = x @ (coefficients + move)
        draws.append(levers @ np.array([isotonic_regression(curve).x for curve in curves]))
    for move in moves[:20]:
        crossing += (np.diff(x @ (coefficients + move)) < 0).any(axis=1).mean() / 20
    return np.reshape(draws, (len(draws), -1)), crossing


def projected_bootstrap(table, roughness, cluster):
    frame = zones(roughness)

    def resampling(draws):
        return ss.Resampling(draws=draws, scheme="gaussian", cluster=cluster)

    def ours():
        model = {"endog": "x", "instruments": "z", "exog": CONTROLS, "weights": "pop"}
        return ss.iv_frechet(
            frame,
            quantile_columns=COLUMNS,
            resampling=resampling(DRAWS),
            compute=ONE_WORKER,
            **model,
        )

    def check(result, peer):
        found = result.draws["coefficients"][:PEER_DRAWS, : peer[0].shape[1]]
        np.testing.assert_allclose(found, peer[0], atol=1e-8)

    crossing = loop_bootstrap(frame, resampling(20))[1]
    table.compare(
        f"Projected bootstrap, 1,444 x 17 x 19, {DRAWS:,} draws, "
        f"{'48 clusters' if cluster else 'no clusters'}, {crossing:.0%} of the curves decrease "
        f"(peer: SciPy loop, {PEER_DRAWS} draws scaled up)",
        ours,
        lambda: loop_bootstrap(frame, resampling(PEER_DRAWS)),
        check,
        required=30,
        goal=100,
        scale=DRAWS / PEER_DRAWS,
    )


def point_estimate(table, shuffled):
    people = simulated(500, 1000)
    if shuffled:
        people = people.sample(frac=1, random_state=0).reset_index(drop=True)

    def ours():
        model = {"outcome": "y", "group": "group", "endog": "x", "instruments": "z"}
        resampling = ss.Resampling(draws=1)
        return ss.iv_frechet(
            people, interpolate=True, resampling=resampling, compute=ONE_WORKER, **model
        )

    def check(result, quantiles):
        groups = people.groupby("group").first()
        z = groups.z - groups.z.mean()
        found = result.tables["coefficients"].query("estimator == 'unprojected' and term == 'x'")
        np.testing.assert_allclose(found.estimate, z @ quantiles.unstack() / (z @ groups.x))

    table.compare(
        f"Point estimate and sandwich errors, 500 x 1,000 {'shuffled' if shuffled else 'sorted'} "
        "rows (peer: pandas `groupby().quantile()` alone)",
        ours,
        lambda: people.groupby("group")["y"].quantile(GRID),
        check,
        required=1,
        repeats=11,
    )


def write_births(folder, rows, count, mothers):
    """County-quarter groups with a staggered programme, their rows mixed over all the files."""
    rng = np.random.default_rng(0)
    county, quarter = np.divmod(np.arange(count), 40)
    groups = pd.DataFrame({"cell": np.arange(count), "county": county, "quarter": quarter})
    groups["state_year"] = county // 10 * 10 + quarter // 4
    groups["programme"] = (quarter >= rng.integers(4, 36, county.max() + 1)[county]).astype(int)
    groups["income"] = rng.normal(size=count)
    mean = 3200 + 50 * rng.normal(size=county.max() + 1)[county] + 20 * rng.normal(size=count)
    for start in range(0, rows, 1_000_000):
        cells = rng.integers(0, count, min(1_000_000, rows - start))
        births, shock = groups.take(cells), rng.normal(size=len(cells))
        weight = mean[cells] + 500 * shock + births.programme * (20 - 10 * shock)
        births = births.assign(weight=weight)
        if mothers:
            age, (boy, married) = (
                rng.integers(15, 45, len(cells)),
                rng.random((2, len(cells))) < 0.5,
            )
            births = births.assign(age=age, age2=age**2, boy=boy, married=married)
            births["weight"] += 5 * age + 100 * boy + 80 * married
        births.to_parquet(Path(folder) / f"{start:010}.parquet", index=False)


def fit_births(folder, individual):
    with one_core():
        result = ss.iv_frechet(
            folder,
            outcome="weight",
            group="cell",
            exog=["programme", "income"],
            absorb=["county", "state_year", "quarter"],
            individual=individual,
            resampling=ss.Resampling(cluster="county"),
            compute=ss.Compute(workers=1, memory="1GB"),
        )
    name, rows = ("decomposition", "part == 'direct'") if individual else ("coefficients", "u > 0")
    curve = result.tables[name].query(f"term == 'programme' and {rows}")
    assert (abs(curve.estimate - (20 - 10 * ndtri(curve.u))) < 5 * curve.std_error).all()
    return result.provenance["plan"]["layout"]


def births(table, rows, count, individual=()):
    with tempfile.TemporaryDirectory() as folder:
        write_births(folder, rows, count, mothers=bool(individual))
        measured = measure_apart(fit_births, folder, individual)
    work = f"{rows:,} shuffled rows of Parquet, {count:,} groups, three fixed effects, 500 draws"
    if individual:
        work += f", decomposition with {len(individual)} individual covariates"
    table.add(work, f"{measured} ({measured.value})", 'under `memory="1GB"`')


def bootstrap(table):
    for roughness, cluster in (4, "state"), (4, None), (40, "state"):
        projected_bootstrap(table, roughness, cluster)


def point(table):
    for shuffled in False, True:
        point_estimate(table, shuffled)


def decomposition(table):
    """The size of the paper's study of food stamps and birth weight."""
    births(table, 2_800_000, 17_000, ["boy", "age", "age2", "married"])


def large(table):
    births(table, 50_000_000, 20_000)


if __name__ == "__main__":
    run_parts("IV Fréchet regression", __doc__, [bootstrap, point, decomposition, large])
