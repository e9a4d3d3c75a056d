"""What an investment returns, against another way to run the site."""

from scipy.optimize import brentq

from evplat.studies.sizing.equipment import DAYS_A_YEAR, Equipment, annuity
from evplat.studies.sizing.trials import Trial

_RATES = -0.9, 100.0
_NONE = 0.005


def returns(equipment: Equipment, chosen: Trial, other: Trial) -> dict[str, float | None]:
    """Each kind of equipment is renewed as it wears out, and is worth its unused life at the end.

    The horizon is the longest life of those that differ. With one kind, these are the textbook
    figures of one payment followed by equal yearly savings.
    """
    theirs, offers = equipment.prices(other.sizes), equipment.offers
    extra = {kind: price - theirs[kind] for kind, price in equipment.prices(chosen.sizes).items()}
    differing = [kind for kind, price in extra.items() if abs(price) > _NONE]
    years = max(offers[kind].years for kind in differing or offers)
    investment, rate = sum(extra.values()), equipment.sizing.discount_rate

    def repayment(rate: float) -> float:
        return sum(price * annuity(rate, offers[kind].years) for kind, price in extra.items())

    saving = other.annual_cost - chosen.annual_cost
    cash = saving + repayment(rate)
    fines = (other.run["fines"] - chosen.run["fines"]) * DAYS_A_YEAR / equipment.case.time.days
    rate_of_return = None
    if investment > _NONE and repayment(_RATES[0]) < cash < repayment(_RATES[1]):
        rate_of_return = brentq(lambda rate: repayment(rate) - cash, *_RATES)
    return {
        "investment": investment,
        "annual_cash_saving": cash,
        "annual_saving": saving,
        "payback_years": _payback(investment, cash),
        "annual_fines_avoided": fines,
        "payback_years_without_fines": _payback(investment, cash - fines),
        "net_present_value": saving / annuity(rate, years),
        "horizon_years": years,
        "rate_of_return": rate_of_return,
    }


def _payback(investment: float, cash: float) -> float | None:
    """The simple payback time in years; None if it never pays back."""
    if investment <= _NONE:
        return 0.0 if cash >= -_NONE else None
    return investment / cash if cash > 0 else None
