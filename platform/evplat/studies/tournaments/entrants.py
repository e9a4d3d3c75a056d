"""A case as a game: who plays, who is alike, and the case under each mix."""

from collections import Counter
from collections.abc import Sequence

from evplat.case.schema import Case
from evplat.errors import InputError, listing
from evplat.strategy.registry import Registry
from evplat.studies.jobs import Job
from evplat.studies.tournaments.game import Mix
from evplat.studies.variants import enter_each


class Entrants:
    """Aggregators are numbered in order of name, and strategies in the order given."""

    def __init__(
        self, case: Case, strategies: Sequence[str], registry: Registry, *, symmetry: bool
    ) -> None:
        _check_rivalry(case)
        if len(strategies) < 2:
            raise InputError("--strategies needs two or more, such as uncontrolled,price-taker")
        self.case = case
        self.names = tuple(sorted(case.aggregators))
        cases = enter_each(case, self.names, strategies, registry)
        self.strategies, self._entered = list(cases), list(cases.values())
        self.groups = self._alike() if symmetry else [[at] for at in range(len(self.names))]

    def _alike(self) -> list[list[int]]:
        """Aggregators are alike if all their keys are equal, whichever strategy they take."""
        groups: list[list[int]] = []
        seen: list[object] = []
        for at, name in enumerate(self.names):
            keys = [case.aggregators[name].model_dump() for case in self._entered]
            if keys not in seen:
                seen.append(keys)
                groups.append([])
            groups[seen.index(keys)].append(at)
        return groups

    def job(self, mix: Mix) -> Job:
        aggregators = {
            name: self._entered[strategy].aggregators[name]
            for name, strategy in zip(self.names, mix, strict=True)
        }
        case = self.case.model_copy(update={"aggregators": aggregators})
        return Job(self.label(mix), case, self.names)

    def label(self, mix: Mix) -> str:
        """Who uses what, such as `uncontrolled: east; mpc: north, south`."""
        users: dict[int, list[str]] = {strategy: [] for strategy in sorted(set(mix))}
        for name, strategy in zip(self.names, mix, strict=True):
            users[strategy].append(name)
        return "; ".join(f"{self.strategies[at]}: {', '.join(own)}" for at, own in users.items())

    def describe(self, mix: Mix) -> str:
        """A mix in few words, with alike aggregators counted: `uncontrolled for 2 + mpc for 4`."""
        if len(set(mix)) == 1:
            return f"{self.strategies[mix[0]]} for all"
        parts = []
        for strategy in sorted(set(mix)):
            users = []
            for group in self.groups:
                count, name = sum(mix[at] == strategy for at in group), self.names[group[0]]
                like = f" like {name}" if len(self.groups) > 1 else ""
                if count:
                    users.append(name if len(group) == 1 else f"{count}{like}")
            parts.append(f"{self.strategies[strategy]} for {listing(users, most=8)}")
        return " + ".join(parts)


def _check_rivalry(case: Case) -> None:
    """Refuse a case in which no aggregator's strategy can change another's profit."""
    aggregators = case.aggregators.values()
    if len(aggregators) < 2:
        raise InputError(
            f"a tournament needs two or more aggregators, and the case has {len(aggregators)}. "
            "`evplat compare` ranks strategies for one aggregator"
        )
    on_feeder = Counter(one.feeder for one in aggregators)
    share_limits = any(
        feeder.enforce_limits and on_feeder[name] > 1 for name, feeder in case.feeders.items()
    )
    if not (case.market.kind == "nodal" or share_limits or case.commuters):
        raise InputError(
            "the aggregators cannot affect each other: prices are historical, and they share no "
            "commuters and no feeder with enforce_limits. Each one's best strategy is the same "
            "whatever the others do, and `evplat compare --aggregator NAME` finds it"
        )
