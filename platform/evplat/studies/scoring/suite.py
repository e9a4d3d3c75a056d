"""The standard cases. Whatever changes a case or its data must raise `VERSION`."""

from dataclasses import dataclass

VERSION = 1
SEEDS = 4
ZERO = "uncontrolled"
HUNDRED = "perfect-foresight"
# Every entry is judged beside these, so that its score does not depend on who else is scored.
RIVALS = (ZERO, "price-taker")


@dataclass(frozen=True)
class Question:
    asks: str
    beyond_100: str = ""
    """How a strategy can earn more than `perfect-foresight` does. Empty where it cannot."""


CASES = {
    "homes": Question("Does it move charging to the cheap hours of volatile prices?"),
    "workplace": Question("Does it keep a peak low, and use the site's solar?"),
    "depot": Question("Does it serve every van through a tight connection, and cheaply?"),
    "v2g": Question("Does it discharge when that pays for losses and wear?"),
    "unreliable": Question(
        "Does it allow for drivers who leave early and ask for too much?",
        "leaving drivers short can cost less than a peak",
    ),
    "clock": Question(
        "Does it bid well at noon the day before, and mend its errors?",
        "foresight does not trade intraday",
    ),
    "nodal": Question(
        "Does it see that its own load moves the price behind a congested line?",
        "foresight seeks the system's least cost, not its own",
    ),
    "reserve": Question(
        "Does it earn from reserve that it can deliver?", "foresight sells no reserve"
    ),
}
