"""The compiled loops that find each vehicle's cheapest schedule at given prices."""

import numpy as np
from numpy.typing import NDArray

from evplat.arrays import Floats, Ints, kernel
from evplat.fleet.vehicles import (
    ARRIVAL,
    CHARGE_KW,
    DEPARTURE,
    DISCHARGE_KW,
    ENERGY,
    LEAST,
    MOST,
    TARGET,
)


@kernel("F2 F1 I1 I1 I1 I1 W2 f")
def tabulate(
    data: Floats,
    charge_efficiency: Floats,
    group: Ints,
    first: Ints,
    last: Ints,
    start: Ints,
    table: Floats,
    dt_h: float,
) -> None:
    """Columns 0 to 3 fill needs, 4 to 7 batteries; bit 1 adds the first slot, bit 2 the last."""
    for v in range(data.shape[1]):
        g, full = group[v], data[CHARGE_KW, v] * dt_h
        head = full * max(
            min(data[DEPARTURE, v], first[g] + 1) - max(data[ARRIVAL, v], first[g]), 0.0
        )
        tail = full * (data[DEPARTURE, v] - last[g]) if last[g] > first[g] else 0.0
        need = max(data[TARGET, v] - data[ENERGY, v], 0.0) / charge_efficiency[v]
        room = max(data[MOST, v] - data[ENERGY, v], 0.0) / charge_efficiency[v]
        need = min(need, room)
        for k in range(start[g + 1] - start[g]):
            for ends in range(4):
                reach = k * full + head * (ends & 1) + tail * (ends >> 1)
                table[start[g] + k, ends] += min(need, reach)
                table[start[g] + k, 4 + ends] += min(room, reach)


@kernel("I1 I1 I1 F2 F1 I1 W1 f")
def fill(
    first: Ints,
    last: Ints,
    start: Ints,
    table: Floats,
    buy: Floats,
    order: Ints,
    charge: Floats,
    fine: float,
) -> float:
    """Fill the cheapest slots first, past the need at negative prices. Returns the need served."""
    served = 0.0
    for g in range(len(first)):
        row, ends = start[g], 0
        for t in order:
            if buy[t] >= fine:
                break
            if first[g] <= t <= last[g]:
                side = 4 if buy[t] < 0 else 0
                before = table[row, side + ends]
                if t == first[g] or t == last[g]:
                    ends += 1 if t == first[g] else 2
                else:
                    row += 1
                charge[t] += table[row, side + ends] - before
        served += table[row, ends]
    return served


@kernel("F1 F1 I1 I1 W1 U1 f")
def _rank(
    buy: Floats,
    sell: Floats,
    by_buy: Ints,
    by_sell: Ints,
    price: Floats,
    rank: NDArray[np.uint64],
    round_trip: float,
) -> None:
    """Rank the pieces by price: not discharging in slot t is piece `2*t`, charging `2*t + 1`."""
    buying = selling = 0
    for at in range(len(price)):
        holding = np.inf
        if selling < len(sell):
            # The nudge settles ties against discharging.
            holding = sell[by_sell[selling]] * round_trip - 1e-10 * (
                1 + abs(sell[by_sell[selling]])
            )
        if buying < len(buy) and (selling == len(sell) or buy[by_buy[buying]] < holding):
            price[at], rank[2 * by_buy[buying] + 1] = buy[by_buy[buying]], at
            buying += 1
        else:
            price[at], rank[2 * by_sell[selling]] = holding, at
            selling += 1


@kernel("F2 F1 F1 F1 F1 I1 I1 W2 W2 f f f")
def schedule(
    data: Floats,
    charge_efficiency: Floats,
    discharge_efficiency: Floats,
    buy: Floats,
    sell: Floats,
    by_buy: Ints,
    by_sell: Ints,
    charge: Floats,
    discharge: Floats,
    fine: float,
    dt_h: float,
    weight: float,
) -> float:
    """Add each vehicle's cheapest schedule, in kWh times `weight`, to its row or to the only row.

    A dynamic program on the cost of reaching each battery level, which is convex and piecewise
    linear. Start from discharging flat out; each slot then adds two pieces that raise the level:
    not discharging, and charging. The cheapest are taken when the battery would run empty, the
    dearest dropped when it would overflow. Pieces are held by their rank in price, which is the
    same for all vehicles of one efficiency. Returns the unserved kWh.
    """
    size = 2 * len(buy)  # Indices are unsigned, which spares Numba a test for negative ones.
    price, rank = np.empty(size), np.empty(size, np.uint64)
    length, taken = np.empty(size), np.empty(size)
    for piece in range(size):
        length[piece] = taken[piece] = 0.0
    unserved, round_trip, one = 0.0, -1.0, np.uint64(1)
    for v in range(data.shape[1]):
        eta_c, eta_d = charge_efficiency[v], discharge_efficiency[v]
        if eta_c * eta_d != round_trip:
            round_trip = eta_c * eta_d
            _rank(buy, sell, by_buy, by_sell, price, rank, round_trip)
        arrival, departure = data[ARRIVAL, v], data[DEPARTURE, v]
        least, most, target = data[LEAST, v], data[MOST, v], data[TARGET, v]
        full_in, full_out = data[CHARGE_KW, v] * dt_h * eta_c, data[DISCHARGE_KW, v] * dt_h / eta_d
        first, end = np.uint64(max(arrival, 0.0)), np.uint64(max(np.ceil(departure), 0.0))
        level = top = data[ENERGY, v]
        head, tail = np.uint64(size), np.uint64(0)
        for t in range(first, end):
            share = min(departure, t + 1.0) - max(arrival, float(t))
            out, into = full_out * share if sell[t] > -np.inf else 0.0, full_in * share
            level, top = level - out, top + into
            holding, charging = rank[t + t], rank[t + t + one]
            length[holding], length[charging] = out, into
            taken[holding], taken[charging] = -out, 0.0
            head, tail = min(head, charging), max(tail, charging + one)
            if out > 0:
                head, tail = min(head, holding), max(tail, holding + one)
            while level < least and head < tail:
                if length[head] == 0:
                    head += one
                elif length[head] > least - level:
                    taken[head] += least - level
                    length[head] -= least - level
                    level = least
                else:
                    taken[head] += length[head]
                    level, length[head] = level + length[head], 0.0
            while top > most and head < tail:
                dearest = tail - one
                if length[dearest] == 0:
                    tail = dearest
                elif length[dearest] > top - most:
                    length[dearest] -= top - most
                    top = most
                else:
                    top, length[dearest] = top - length[dearest], 0.0
        while head < tail and (price[head] < 0 or (level < target and price[head] < fine)):
            if length[head]:
                amount = length[head] if price[head] < 0 else min(length[head], target - level)
                taken[head] += amount
                level += amount
            head += one
        unserved += max(target - level, 0.0) / eta_c
        row, per_in, per_out = np.uint64(min(v, len(charge) - 1)), weight / eta_c, weight * eta_d
        for t in range(first, end):
            holding, charging = rank[t + t], rank[t + t + one]
            length[holding] = length[charging] = 0.0
            charge[row, t] += per_in * taken[charging]
            if taken[holding] < -1e-12:
                discharge[row, t] -= per_out * taken[holding]
    return unserved
