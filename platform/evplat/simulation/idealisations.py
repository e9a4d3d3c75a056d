"""The note that tells a back-test on a real log what flatters it."""

from evplat.case.schema import Case


def idealisations(case: Case) -> list[str]:
    """One note, or none if the case has no log or leaves out none of these."""
    fleets = [one.fleet for one in case.aggregators.values() if one.fleet.sessions is not None]
    market, found = case.market, []
    if any(fleet.declarations == "exact" for fleet in fleets):
        found.append("departures and needs are known exactly (fleet.declarations)")
    if market.gate_closure is None:
        found.append("bids close only as the day starts (market.gate_closure)")
    prices = market.real_time_price, market.short_price, market.long_price
    if market.kind == "historical" and not market.spread and all(one is None for one in prices):
        found.append("imbalance costs nothing (market.short_price, market.long_price)")
    return [f"Idealised, which flatters savings: {'; '.join(found)}."] if fleets and found else []
