"""The sets of rows whose effects are reported."""

from dataclasses import dataclass

from shardstrap.arrays import Flags, Floats
from shardstrap.engine.partitions.partition import Partition
from shardstrap.methods.sorted_effects.classification import Classifier


@dataclass(frozen=True, eq=False)
class Population:
    """The rows over which effects are sorted.

    Attributes
    ----------
    name
        None for the only population of an analysis.
    mask
        The prepared boolean array that marks its rows, or None for all rows.
    quantiles
        The full-sample sorted effects, near which a replicate's are looked for.
    weight
        The full-sample weight of its rows, counted once for each tau.
    slack
        Effects this close differ only by rounding.
    """

    name: str | None
    mask: str | None
    quantiles: Floats | None = None
    weight: float = 0.0
    slack: float = 0.0
    classifier: Classifier | None = None

    @property
    def phrase(self) -> str:
        """How a message refers to it."""
        return "the population" if self.name is None else f"the population {self.name!r}"

    @property
    def where(self) -> str:
        """The words that a message adds when there are several."""
        return "" if self.name is None else f" in {self.phrase}"


def counted_rows(partition: Partition, mask: str | None) -> Flags:
    """(rows,) whether each row has a sampling weight and is in the population with this mask."""
    weighted = partition.sampling > 0
    return weighted if mask is None else weighted & partition[mask]
