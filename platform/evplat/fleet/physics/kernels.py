"""The compiled loops over a charger bank's state: rows of fields, by plugged-in vehicles."""

import numpy as np

from evplat.arrays import KW_PER_MW, Floats, kernel
from evplat.fleet.vehicles import (
    ARRIVAL,
    ARRIVAL_KWH,
    BATTERY,
    CHARGE_EFFICIENCY,
    CHARGE_KW,
    DEPARTURE,
    DISCHARGE_EFFICIENCY,
    DISCHARGE_KW,
    ENERGY,
    FIELDS,
    LEAST,
    MOST,
    TARGET,
)

# Below the vehicles' own rows, the state has each session's running totals.
CHARGED, DISCHARGED, COST, BILLED, EXCHANGED, POLICY, EXCESS_COST, SOLD = range(FIELDS, FIELDS + 8)
# Then come the prices per kWh that were agreed when it plugged in.
AGREED_CHARGING, AGREED_DISCHARGING, ROWS = range(SOLD + 1, SOLD + 4)


@kernel("W2 F2 f f f", simd=True)
def admit(
    places: Floats, vehicles: Floats, first: float, charging: float, discharging: float
) -> None:
    """Start sessions in the empty places from `first` on, at agreed prices per MWh."""
    start, count = int(first), vehicles.shape[1]
    for row in range(ROWS):
        for v in range(count):
            places[row, start + v] = vehicles[row, v] if row < FIELDS else 0.0
    for place in range(start, start + count):
        places[AGREED_CHARGING, place] = charging / KW_PER_MW
        places[AGREED_DISCHARGING, place] = discharging / KW_PER_MW


@kernel("W2 f f", simd=True)
def remove(state: Floats, count: float, until: float) -> Floats:
    """Those of the first `count` sessions that end by a time. The others move up, in order."""
    order, leaving = np.empty(int(count), np.uint64), 0
    for v in range(len(order)):  # Those who leave go to the end of `order`, backwards.
        if state[DEPARTURE, v] <= until:
            leaving += 1
            order[-leaving] = v
        else:
            order[v - leaving] = v
    gone = np.empty((ROWS, leaving))
    for row in range(ROWS):
        values = state[row]
        for place in range(leaving):
            gone[row, place] = values[order[-1 - place]]
        for place in range(order[-1], np.uint64(len(order) - leaving)):
            values[place] = values[order[place]]
    return gone


@kernel("F2 f f")
def satisfaction(state: Floats, weight: float, policy_price: float) -> Floats:
    """`w1*G1 + (1 - w1)*G2` of Ren et al. (2021), at departure; NaN without an order.

    G1 is the share of the order completed. With E the money exchanged and R the policy penalty or
    award, G2 is `E/(E + R)` when charging and `(E + R)/(E + the largest award)` when discharging.
    """
    scores = np.empty(state.shape[1])
    for v in range(len(scores)):
        order = state[TARGET, v] - state[ARRIVAL_KWH, v]
        if abs(order) <= 1e-9:
            scores[v] = np.nan
            continue
        done = min(max((state[ENERGY, v] - state[ARRIVAL_KWH, v]) / order, 0.0), 1.0)
        money, policy = abs(state[EXCHANGED, v]), state[POLICY, v]
        if order > 0:
            got, best = money, money + max(policy, 0.0)
        else:
            got = money + max(-policy, 0.0)
            best = money + policy_price * state[DISCHARGED, v] / KW_PER_MW
        fair = min(got / best, 1.0) if best > 0 else 1.0
        scores[v] = weight * done + (1 - weight) * fair * (done > 0)
    return scores


@kernel("F2 W1 f", simd=True)
def sample_soc(state: Floats, soc: Floats, stride: float) -> None:
    """The state of charge of the sessions that are `stride` places apart."""
    for at in range(len(soc)):
        v = np.uint64(at * stride)
        soc[at] = state[ENERGY, v] / max(state[BATTERY, v], 1e-9)


@kernel("W2 F1 F1 f f f f", simd=True)
def run(
    state: Floats,
    asked: Floats,
    prices: Floats,
    slot: float,
    dt_h: float,
    import_kw: float,
    export_kw: float,
) -> tuple[float, float, float, float, float, float, float]:
    """Carry out a slot for the first `len(asked)` sessions.

    `prices` are the fields of `SlotPrices`; returns those of `SlotPower`.
    """
    market, retail, buy_back = prices[0] / KW_PER_MW, prices[1] / KW_PER_MW, prices[2] / KW_PER_MW
    policy = prices[3] / KW_PER_MW
    charging_in_force, discharging_in_force = prices[4] / KW_PER_MW, prices[5] / KW_PER_MW
    power = np.empty(len(asked))
    charge_kw = discharge_kw = 0.0
    for v in range(len(asked)):
        share = min(state[DEPARTURE, v], slot + 1) - max(state[ARRIVAL, v], slot)
        if asked[v] > 0:
            room = (state[MOST, v] - state[ENERGY, v]) / (state[CHARGE_EFFICIENCY, v] * dt_h)
            power[v] = max(min(asked[v], state[CHARGE_KW, v] * share, room), 0.0)
            charge_kw += power[v]
        elif asked[v] < 0:
            stock = (state[ENERGY, v] - state[LEAST, v]) * state[DISCHARGE_EFFICIENCY, v] / dt_h
            power[v] = -max(min(-asked[v], state[DISCHARGE_KW, v] * share, stock), 0.0)
            discharge_kw -= power[v]
        else:
            power[v] = 0.0
    charging = min(1.0, (import_kw + discharge_kw) / charge_kw) if charge_kw else 1.0
    discharging = min(1.0, (export_kw + charge_kw) / discharge_kw) if discharge_kw else 1.0
    billed_kw = cut_kw = sold_kw = retail_difference = buy_back_difference = 0.0
    for v in range(len(asked)):
        kw = power[v] * (charging if power[v] > 0 else discharging)
        if abs(asked[v] - kw) > 1e-6:
            cut_kw += abs(asked[v] - kw)
        if kw == 0:
            continue
        kwh, efficiency = kw * dt_h, state[CHARGE_EFFICIENCY, v]
        full = max(state[TARGET, v], state[ARRIVAL_KWH, v])
        excess = max(state[ENERGY, v] - full, 0.0)
        if kw > 0:
            state[ENERGY, v] += kwh * efficiency
            state[CHARGED, v] += kwh
            reached = (min(state[ENERGY, v], full) - state[ARRIVAL_KWH, v]) / efficiency
            billed = max(reached - state[BILLED, v], 0.0)
            state[BILLED, v] += billed
            billed_kw += billed / dt_h
            difference = (state[AGREED_CHARGING, v] - charging_in_force) * billed
            retail_difference += difference
            state[EXCHANGED, v] += retail * billed + difference
            state[EXCESS_COST, v] += (
                market * (max(state[ENERGY, v] - full, 0.0) - excess) / efficiency
            )
        else:
            state[ENERGY, v] += kwh / state[DISCHARGE_EFFICIENCY, v]
            state[DISCHARGED, v] -= kwh
            fallen = state[ARRIVAL_KWH, v] - max(state[ENERGY, v], state[TARGET, v])
            sold = max(fallen * state[DISCHARGE_EFFICIENCY, v] - state[SOLD, v], 0.0)
            state[SOLD, v] += sold
            sold_kw += sold / dt_h
            difference = (state[AGREED_DISCHARGING, v] - discharging_in_force) * -kwh
            buy_back_difference += difference
            state[EXCHANGED, v] += buy_back * kwh - difference
            if excess > 0:
                state[EXCESS_COST, v] *= max(state[ENERGY, v] - full, 0.0) / excess
        state[COST, v] += market * kwh
        state[POLICY, v] += policy * kwh
    return (
        charge_kw * charging,
        discharge_kw * discharging,
        billed_kw,
        cut_kw,
        sold_kw,
        retail_difference,
        buy_back_difference,
    )
