"""The paper's aggregator: a retailer whose drivers' energy is given, with no batteries."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from evplat import Floats, ForwardOffers, InputError, Scenarios, Terms
from evplat_cvar.problem import Decision, Problem


@dataclass(frozen=True)
class Retailer:
    scenarios: Scenarios
    """Scenarios by three by periods: the pool price per MWh, then the MWh that all drivers together
    would charge, and discharge."""
    terms: Terms
    """Only its two curves are used."""
    forwards: ForwardOffers
    hours: ArrayLike = 1.0
    """Each period's length."""
    contracted_mwh: ArrayLike = 0.0
    """Energy in each period that earlier contracts have paid for."""

    def __post_init__(self) -> None:
        shape, periods = self.scenarios.values.shape, self.forwards.delivers.shape[1]
        if shape[1:] != (3, periods):
            raise InputError(
                f"each scenario has shape {shape[1:]}. Give three rows (pool price, charging and "
                f"discharging) for the {periods} periods that the forwards span"
            )
        if not (self.terms.charge_curve and self.terms.discharge_curve):
            raise InputError(
                "a curve is empty. Give charge_curve and discharge_curve a point each, at share 0 "
                "if nobody takes part"
            )

    @property
    def pairs(self) -> Floats:
        """A row for each pair: the charge price and share, then the discharge price and share."""
        points = product(self.terms.charge_curve, self.terms.discharge_curve)
        return np.array([(one.price, one.share, two.price, two.share) for one, two in points])

    def problem(self) -> Problem:
        """Equations (1) to (6), for every pair and block."""
        pool = self.scenarios.values[:, 0]
        revenue, discharge_cost, net_mwh = self._trade()
        hours = self._block_hours
        return Problem(
            prices=[(charge, discharge) for charge, _, discharge, _ in self.pairs.tolist()],
            probability=self.scenarios.probability,
            pool_profit=revenue - discharge_cost - (pool * net_mwh).sum(axis=2),
            net_mwh=net_mwh,
            block_mw=self.forwards.mw,
            block_hours=hours,
            block_gain=hours @ pool.T - (self.forwards.price * hours.sum(axis=1))[:, None],
        )

    def pool_mwh(self, decision: Decision) -> Floats:
        """Scenarios by periods: what is left to buy in the pool (17)."""
        _, _, net_mwh = self._trade()
        return np.asarray(net_mwh[decision.pair] - decision.forward_mw @ self._block_hours)

    def accounts(self, decision: Decision) -> dict[str, float]:
        """The expected revenue and costs that make up the profit."""
        revenue, discharge_cost, _ = self._trade()
        probability, pool = self.scenarios.probability, self.scenarios.values[:, 0]
        forward_mwh = decision.forward_mw * self._block_hours.sum(axis=1)
        return {
            "revenue": float(probability @ revenue[decision.pair]),
            "discharge cost": float(probability @ discharge_cost[decision.pair]),
            "forward cost": float(self.forwards.price @ forward_mwh),
            "pool cost": float(probability @ (pool * self.pool_mwh(decision)).sum(axis=1)),
        }

    @property
    def _block_hours(self) -> Floats:
        return np.asarray(self.forwards.delivers * np.asarray(self.hours, dtype=float))

    def _trade(self) -> tuple[Floats, Floats, Floats]:
        """Revenue and discharge cost by pair and scenario, and net energy by period too."""
        charge_price, charge_share, discharge_price, discharge_share = self.pairs.T
        charge = np.multiply.outer(charge_share, self.scenarios.values[:, 1])
        discharge = np.multiply.outer(discharge_share, self.scenarios.values[:, 2])
        return (
            charge_price[:, None] * charge.sum(axis=2),
            discharge_price[:, None] * discharge.sum(axis=2),
            charge - discharge - np.asarray(self.contracted_mwh, dtype=float),
        )
