"""Write the stored files beside this script: `python tests/results/format1/make.py`.

They stand for what users of the first release have on disk, so they are not made again once
version 1 of the format is released. A later version gets a folder of its own.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import shardstrap as ss
from shardstrap.cli.main import main

HERE = Path(__file__).parent


def data():
    random = np.random.default_rng(1)
    group = np.repeat(np.arange(20), 6)
    z = random.normal(size=20)[group]
    size = z + random.normal(scale=0.3, size=20)[group]
    x, noise = random.normal(size=(2, len(group)))
    d = random.integers(2, size=len(group))
    y = 0.3 * size + x + d * (1.5 + x) + 0.5 * noise
    event = (x + d + random.logistic(size=len(group)) > 0.5).astype(int)
    columns = {"y": y, "event": event, "d": d, "x": x, "group": group, "size": size, "z": z}
    return pd.DataFrame(columns).round(3)


def mean(frame, weights):
    return weights @ frame["y"] / weights.sum()


def make(work):
    data().to_csv(work / "data.csv", index=False)
    shutil.copy(HERE / "run.toml", work)
    folders = ["--out", str(work / "out"), "--history", str(work / "history")]
    assert main(["run", str(work / "run.toml"), *folders, "--date", "2025-03-01"]) == 0
    resampling = ss.Resampling(draws=20, seed=1)
    ss.bootstrap(work / "data.csv", mean, resampling=resampling).save(work / "bootstrap")
    shutil.move(work / "out/checkpoints", work)
    shutil.rmtree(work / "out")
    for path in list(work.rglob("*")):
        if path.suffix in (".png", ".svg", ".html"):  # Large, and never read back.
            path.unlink()
        elif path.suffix == ".json":
            path.write_bytes(path.read_bytes().replace(bytes(work), b"/project"))
    for name in "bootstrap", "checkpoints", "history":
        shutil.rmtree(HERE / name, ignore_errors=True)
    shutil.copytree(work, HERE, dirs_exist_ok=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        make(Path(folder))
