"""What the design, the estimators and the report ask of any network."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from interference_pipeline.arrays import Array, Bools, Floats, Ints, safe_divide
from interference_pipeline.choices import OneWay
from interference_pipeline.networks.creators import Creators
from interference_pipeline.networks.features import FeatureSet, FitInputs, Regressors
from interference_pipeline.networks.objective import Objective
from interference_pipeline.networks.stats import Cohesion, DirectedEnds, Drift, NetworkStats, Sides
from interference_pipeline.networks.wording import Wording


class Network(ABC):
    """Units 0 to N − 1, each of which has neighbours whose treatment may affect it.

    Where influence has a direction, a unit's neighbours are only those who affect it.
    """

    kind: "NetworkKind"
    features: FeatureSet
    """The shapes of spillover that the global treatment effect is averaged over."""
    has_explicit_edges: ClassVar[bool]
    """Whether each tie is listed, so that sums over squared weights can be computed.

    The neighbour test needs such sums. Without the sums, redraws give the test's variance.
    """

    def __init__(self, degree: Ints, edges: int) -> None:
        self.degree, self.units, self.edges = degree, len(degree), edges

    @property
    @abstractmethod
    def strength(self) -> Floats:
        """Each unit's total weight of ties, which is its degree in an unweighted graph."""

    @abstractmethod
    def neighbour_sums(
        self, columns: Sequence[Array], *, squared: int = 0, only: Bools | None = None
    ) -> Floats:
        """By column and unit, Σ weight × value over the unit's neighbours, in one pass.

        The last `squared` columns take weight². Units that `only` leaves out get no entry.
        """

    @abstractmethod
    def weight_inside(self, group: Ints) -> Floats:
        """Each unit's total weight of ties to others of its own group."""

    @abstractmethod
    def exposure_shares(self, treated: Array) -> tuple[Array, Array, Array]:
        """The three shares of `NetworkExposure`, under many assignments at once.

        `treated` and each result are by unit and assignment, in 16-bit parts of `SHARE_SCALE`.
        """

    @abstractmethod
    def regressors(self, inputs: FitInputs) -> Regressors:
        """The covariates, controls and weights for the fit of one metric to `features`."""

    @abstractmethod
    def objective(self, clusters: int, seed: int) -> Objective:
        """The weighted graph whose edges a clustering into so many clusters should keep inside."""

    @abstractmethod
    def cohesion(self, cluster: Ints) -> Cohesion:
        """How well these clusters keep neighbours together."""

    @abstractmethod
    def stats(self, *, weighted: bool = False) -> NetworkStats:
        """Descriptive statistics. `weighted` says whether the user's rows had weights."""

    def with_isolated(self, units: int) -> "Network":
        """The same network with so many more units, which have no neighbours."""
        raise NotImplementedError("Only a network in memory can be given more units.")

    @property
    def transposed(self) -> "Network":
        """The network in which a unit's neighbours are those whom it affects."""
        return self

    @property
    def mutual(self) -> "Network":
        """The pairs that affect each other, weighted by the geometric mean of their two ties."""
        return self

    @property
    def undirected(self) -> "Network":
        """The network in which every tie runs both ways."""
        return self

    @property
    def directions(self) -> Mapping[OneWay, "Network"]:
        """The other ways in which the same edges may carry influence, which `features` refer to."""
        return {}

    @property
    def second_step(self) -> Array:
        """Each unit's two-step share if everyone is treated."""
        return np.asarray(self.degree > 0)

    @property
    def unit_columns(self) -> dict[str, Array]:
        """What the snapshot stores of each unit, besides its number of rows."""
        return {}

    @property
    def importance(self) -> Floats | None:
        """How far treated neighbours move each unit, with a mean of 1; None if all alike."""
        return None

    @property
    def unit_size(self) -> tuple[str, Array]:
        """The name and the values of the measure of a unit's size that a draw should balance."""
        return "degree", self.undirected.degree

    @property
    def pass_cost(self) -> int:
        """The work of one pass over the network, as a number of a typical graph's units."""
        return self.units

    def creators(self, among: Bools) -> list[Creators]:
        """For each direction that is fitted and has creators, those who most affect these units."""
        return []

    def volume_share(self, units: Bools) -> float | None:
        """These units' share of all demand; None where units do not compete for any."""
        return None

    def clustering_notes(self) -> list[str]:
        """What `objective` leaves out of the network, in words for the user."""
        return []

    def cluster_warnings(self, cluster: Ints) -> list[str]:
        """Warnings about a clustering that only this kind of network can give."""
        return []

    def neighbour_mean(self, values: Array, only: Bools | None = None) -> Floats:
        """The weighted mean over each unit's neighbours; 0 for an isolated unit."""
        strength = self.strength if only is None else self.strength.compress(only)
        return safe_divide(self.neighbour_sums([values], only=only)[0], strength)

    def share_inside(self, group: Ints) -> Floats:
        """Each unit's weighted share of neighbours in its own group; 0 for an isolated unit."""
        return safe_divide(self.weight_inside(group), self.strength)

    def by_importance(self, values: Array) -> Array:
        """The units' values, scaled so that their plain mean weights units by `importance`."""
        return values if self.importance is None else values * self.importance

    def _stats(self, component_sizes: Ints, **kind_stats: Any) -> NetworkStats:
        """The statistics that every kind of network has, together with `kind_stats`."""
        return NetworkStats(
            units=self.units,
            edges=self.edges,
            isolated_units=int((self.degree == 0).sum()),
            mean_degree=float(self.degree.mean()),
            median_degree=float(np.median(self.degree)),
            max_degree=int(self.degree.max()),
            components=len(component_sizes),
            largest_component=int(component_sizes.max()),
            **kind_stats,
        )


class BuiltNetwork(NamedTuple):
    """A network that was just made from the user's rows, with what is needed to store it."""

    network: Network
    rows_per_unit: Ints
    """Each unit's number of stored rows."""
    shard_columns: Callable[[int, int], dict[str, Array]]
    """Gives the stored columns of a span of units, from its first unit and one past its last."""
    returned_pairs: int = 0
    """The number of pairs of units that the rows list in both directions."""


class NetworkKind(ABC):
    """How one kind of network is built, loaded and worded. A kind holds no ties."""

    wording: Wording
    sides: Sides | None = None
    """What a result records of the kind, so that `kinds.kind_of` can find the kind again."""
    directed: DirectedEnds | None = None
    """The same for a directed graph."""
    affected_ends: tuple[Literal["source", "target"], ...] = ("source", "target")
    """The ends of a row whose units the row exposes to another unit's treatment."""
    loaded_columns: ClassVar[list[str]]
    """The stored columns that `load` needs."""
    unsupported: ClassVar[dict[str, str]] = {}
    """For each engine or clustering method that cannot take this kind: the error's message."""

    @abstractmethod
    def build(self, units: int, source: Ints, target: Ints, weights: Floats | None) -> BuiltNetwork:
        """Make the network from the user's rows, whose ids are already numbered."""

    @abstractmethod
    def load(self, rows_per_unit: Ints, columns: Mapping[str, Array]) -> Network:
        """Make the network again from what `build` gave to be stored."""

    @abstractmethod
    def judge_drift(self, during: Drift, held_out: Drift | None) -> tuple[bool, str]:
        """Whether the network still held in the experiment, and a message for the drift check."""

    def has_other_units(self, other: "NetworkKind") -> bool:
        """Whether equal ids in a network of the other kind are known to name different things."""
        return False
