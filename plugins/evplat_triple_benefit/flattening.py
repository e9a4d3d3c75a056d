"""The site loads at which a window's load flattening (27) holds."""

import numpy as np

from evplat import Floats

ANY_LOAD = -np.inf, np.inf


def flattening_interval(base_kw: Floats, earlier_kw: Floats, least: float) -> tuple[float, float]:
    """The site's loads `x` now for which `M_day = 1 - cv(base + site)/cv(base) >= least`.

    `base_kw` covers the window and ends with this slot; `earlier_kw` is the site's load in the
    slots before. With `y = base + x`, and S1 and S2 the sum and the sum of squares of the earlier
    total loads, the condition is the quadratic `S2 + y^2 <= c*(S1 + y)^2`. Where no load meets it,
    both ends are the flattest choice. Where M_day is undefined, any load will do.
    """
    n, mean, total = len(base_kw), base_kw.mean(), base_kw[:-1] + earlier_kw
    s1, s2, spread = total.sum(), total @ total, base_kw.std(ddof=1)
    if not (mean > 0 and s1 > 0 and spread > 1e-9 * mean):
        return ANY_LOAD
    c = 1 / n + (n - 1) * ((1 - least) * spread / mean / n) ** 2
    if c >= 1:
        return ANY_LOAD
    discriminant = c * s1**2 - (1 - c) * s2
    if discriminant < 0:
        flattest = float(s2 / s1 - base_kw[-1])
        return flattest, flattest
    middle, half = c * s1 / (1 - c) - base_kw[-1], np.sqrt(discriminant) / (1 - c)
    return float(middle - half), float(middle + half)
