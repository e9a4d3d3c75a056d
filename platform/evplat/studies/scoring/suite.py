"""The standard cases. Whatever changes a case or its data makes a new suite."""

from dataclasses import dataclass, field

from evplat.studies import UNSERVED_MARGIN

ZERO = "uncontrolled"
HUNDRED = "perfect-foresight"
# Every entry is judged beside these, so that its score does not depend on who else is scored.
RIVALS = (ZERO, "price-taker")


@dataclass(frozen=True)
class SuiteCase:
    asks: str
    beyond_100: str = ""
    """How a strategy can earn more than `perfect-foresight` does. Empty where it cannot."""
    lifted: dict[str, object] = field(default_factory=dict)
    """Keys that are set for `perfect-foresight` alone. They lift a limit under which its plan is
    not proved best, so that 100 is a bound, though one that nobody may reach."""


@dataclass(frozen=True)
class Suite:
    version: int
    folder: str
    """Among the bundled cases. It also holds the record of the built-in strategies."""
    cases: dict[str, SuiteCase]
    seeds: int
    unserved_margin: float
    """As for `compare`. At 1, fines alone price what is unserved."""
    clips: bool
    """Whether a case's score is held between -100 and 100."""
    drawn_sizes: bool
    """Whether each instance of each case draws its own size and data. Each is then scored on its
    own scale, so that the largest does not decide, and the cases' errors are independent."""


_FIRST_CASES = {
    "homes": SuiteCase("Does it move charging to the cheap hours of volatile prices?"),
    "workplace": SuiteCase("Does it keep a peak low, and use the site's solar?"),
    "depot": SuiteCase("Does it serve every van through a tight connection, and cheaply?"),
    "v2g": SuiteCase("Does it discharge when that pays for losses and wear?"),
    "unreliable": SuiteCase(
        "Does it allow for drivers who leave early and ask for too much?",
        "leaving drivers short can cost less than a peak",
    ),
    "clock": SuiteCase(
        "Does it bid well at noon the day before, and mend its errors?",
        "foresight does not trade intraday",
    ),
    "nodal": SuiteCase(
        "Does it see that its own load moves the price behind a congested line?",
        "foresight seeks the system's least cost, not its own",
    ),
    "reserve": SuiteCase(
        "Does it earn from reserve that it can deliver?", "foresight sells no reserve"
    ),
}
_SECOND_CASES = {
    "habits": SuiteCase("Does it learn when drivers leave, who declare nothing?"),
    "depot": SuiteCase(
        "Does it get every bus out, with too few chargers, little power and trips that go wrong?",
        lifted={
            "aggregators.depot.fleet.chargers": None,
            "aggregators.depot.fleet.swap_minutes": None,
        },
    ),
    "site": SuiteCase("Does it run solar and a battery against a demand charge with a ratchet?"),
    "v2g": SuiteCase("Does it discharge only what it can put back before drivers really leave?"),
    "clock": SuiteCase("Does it bid well at noon the day before, and weigh each imbalance?"),
    "reserve": SuiteCase(
        "Does it stack upward and downward reserve on energy, and deliver them?",
        "foresight's offers are not proved best",
    ),
    "nodal": SuiteCase(
        "Does it see how it and its rivals move the price behind a congested line?",
        "foresight seeks the system's least cost, not its own",
    ),
    "feeder": SuiteCase(
        "Does it use the room that a crowded feeder has beyond its firm limits?",
        lifted={"feeders.streets.enforce_limits": False},
    ),
}
FIRST = Suite(
    version=1,
    folder="score",
    cases=_FIRST_CASES,
    seeds=4,
    unserved_margin=1.0,
    clips=False,
    drawn_sizes=False,
)
SECOND = Suite(
    version=2,
    folder="score-2",
    cases=_SECOND_CASES,
    seeds=8,
    unserved_margin=UNSERVED_MARGIN,
    clips=True,
    drawn_sizes=True,
)
SUITES = {suite.version: suite for suite in (FIRST, SECOND)}
