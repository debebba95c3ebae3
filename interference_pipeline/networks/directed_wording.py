"""The words in which the product speaks of a directed graph, with the user's names for its ends."""

import re

from interference_pipeline.choices import OneWay
from interference_pipeline.errors import quoted
from interference_pipeline.networks.stats import ClusterStats, DirectedEnds, NetworkStats
from interference_pipeline.networks.wording import StatsTable, Wording

ROLE = re.compile(r"[a-z]{2,16}(er|or|ee)|source|target|recipient|fan|friend|contact|parent")
"""The words of a column's name that can stand for those at that end of an edge."""
ANYONE = {"user", "member", "customer", "number", "identifier", "other"}
"""Words that look like roles, but do not tell one end from the other."""


class DirectedWording(Wording):
    """A directed graph's nouns and sentences. See `Wording` for what each is for."""

    def __init__(self, ends: DirectedEnds) -> None:
        self._ends = ends
        self._source, self._target = _end_name(ends.source), _end_name(ends.target)
        if ends.direction == "estimate":
            self.model_note = (
                "† Averages over the directions and shapes of spillover that fit the data. It "
                "rests on the graph having the ties that matter, and on spillover going two steps "
                "at most."
            )
            return
        is_forward = ends.direction == "source_affects_target"
        role = _role(ends.source if is_forward else ends.target)
        self.neighbours = self.friends = f"{role}s" if role else "influencers"
        self.cohesion = f"{self.neighbours.capitalize()} kept together"
        self.all_treated = f"someone's metric moves when all their {self.neighbours}"
        self.other_test_limit = f"the neighbour test sees only a unit's own {self.neighbours}"
        stated = self.flow(ends.direction)
        other = self.flow("target_affects_source" if is_forward else "source_affects_target")
        self.fit_premise = f"spillover runs {stated} in the shapes that were fitted"
        self.wrong_direction = (
            f"The direction seems wrong or incomplete. You stated that influence runs {stated}, "
            f"but the outcome shows spillover {other}, which the launch effect leaves out. Set "
            "`graph.direction` to `estimate`, which is allowed after launch, and analyze again."
        )

    def flow(self, direction: OneWay) -> str:
        """A direction in the user's words, such as "from senders to receivers"."""
        names = self._source, self._target
        return "from {} to {}".format(
            *(names if direction == "source_affects_target" else names[::-1])
        )

    def stats_table(self, network: NetworkStats, clusters: ClusterStats) -> StatsTable:
        title, rows, _ = super().stats_table(network, clusters)
        directed = network.directed
        assert directed
        by_direction = {"Reciprocity (edges that are returned)": f"{directed.reciprocity:.1%}"}
        degrees = (
            ("in", directed.in_degree, self._source),
            ("out", directed.out_degree, self._target),
        )
        for name, degree, other_end in degrees:
            by_direction[f"Median {name}-degree ({other_end})"] = f"{degree.median:g}"
            by_direction[f"Largest {name}-degree"] = f"{degree.max:,}"
            by_direction[f"Units with an {name}-degree of 0"] = f"{degree.units_without:,}"
        counts = {name: rows.pop(name) for name in ("Units", "Edges")}
        del rows["Median degree"], rows["Largest degree"]
        note = (
            f"{self.describe_design()} ρ_C is the mean share of a unit's {self.neighbours} that "
            "are in its own cluster, which is 0 for a unit without any."
        )
        return StatsTable(title, counts | by_direction | rows, note)

    def describe_design(self) -> str:
        """A sentence on the direction that the clusters were made for."""
        if self._ends.direction == "estimate":
            return (
                f"Influence may run {self.flow('source_affects_target')} or the other way, so the "
                "clusters and the tests of interference take the graph as undirected."
            )
        return f"The design takes influence to run {self.flow(self._ends.direction)}."


def _role(column: str) -> str | None:
    """The one word of a column's name that is a role, such as "sender" in SenderUserId.

    It has only the letters a to z, so it is safe in a plot's label too.
    """
    words = re.split(r"[\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", column).lower())
    roles = [word for word in words if ROLE.fullmatch(word) and word not in ANYONE]
    return roles[0] if len(roles) == 1 else None


def _end_name(column: str) -> str:
    """What to call those at one end of the edges: their role, or else their column."""
    if role := _role(column):
        return f"{role}s"
    return f"column {column}" if column.isdecimal() else quoted(column)
