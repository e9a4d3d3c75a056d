"""CPU time of the triple-benefit scheduler. Run it as `python benchmarks/triple_benefit.py`."""

import time

import evplat
from evplat_triple_benefit.runs import paper_case

DAYS = 7
TARGET_S_A_DAY = 3.0


def measure(case: evplat.Case) -> tuple[float, int]:
    """CPU seconds a simulated day, and the slots that needed the solver."""
    started = time.process_time()
    notes = evplat.run(case).diagnostics
    seconds = (time.process_time() - started) / case.time.days
    return seconds, int(notes.value[notes.name == "solver_slots"].sum())


def main() -> None:
    import evplat_triple_benefit.model  # noqa: F401  (imports are not what is measured)

    measure(paper_case(1, None, False, {}))
    print("Both sites of ieee13.toml at 100 piles, power flow aside")
    print(f"(target: {TARGET_S_A_DAY:g} s of CPU a day)")
    unreachable = {"aggregators.*.options.triple-benefit.min_flattening": 0.3}
    cases = {
        "without V2V": paper_case(DAYS, 100, False, {}),
        "with V2V": paper_case(DAYS, 100, True, {}),
        "with V2V, and a flattening limit out of reach": paper_case(2, 100, True, unreachable),
    }
    for label, case in cases.items():
        seconds, solved = measure(case)
        slots = 2 * 96 * case.time.days
        print(f"  {label}: {seconds:.2f} s a day; solver in {solved} of {slots:,} slots")
    path = evplat.bundled("cases") / "ieee30.toml"
    large = evplat.load_case(path, {"aggregators.*.strategy": "triple-benefit"})
    measure(large)
    seconds, solved = measure(large)
    print(f"15,000 vehicles on IEEE-30: {seconds:.2f} s a day; solver in {solved} slots")


if __name__ == "__main__":
    main()
