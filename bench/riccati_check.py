"""What it costs to check and to refine a Riccati solution, beside the run itself, at rank 10.

Each call has a process of its own. The run and the check are the fastest of some rounds. The
refinement is timed once, with the checks before and after it.
"""

import argparse

import footprint


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=["swarm", "heat"], default=["swarm", "heat"])
    parser.add_argument("--form", choices=["PPCA", "FA"], default="PPCA")
    parser.add_argument("--dim", type=int, default=10**6)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--no-refine", action="store_true")
    options = parser.parse_args()

    def measured(case: str, dim: int, refine: bool) -> list[float]:
        rounds = (
            footprint.riccati(case, options.form, dim, check=True, refine=refine)
            for _ in range(1 if refine else options.rounds)
        )
        return list(map(min, zip(*rounds, strict=True)))

    def parts(case: str, dim: int) -> dict[str, tuple[float, float, float]]:
        """Seconds, peak bytes and the estimated error."""
        run, check, run_peak, check_peak, error = measured(case, dim, False)
        found = {"run": (run, run_peak, error), "check": (check, check_peak, error)}
        if not options.no_refine:
            _, seconds, _, peak, error = measured(case, dim, True)
            found["refinement"] = seconds, peak, error
        return found

    print(f"{'':17}seconds  × run  × at d/10 |    GB  × run  × at d/10 | error")
    for case in options.cases:
        small, large = parts(case, options.dim // 10), parts(case, options.dim)
        run_seconds, run_peak, _ = large["run"]
        for name, (seconds, peak, error) in large.items():
            print(
                f"{case:6}{name:11}{seconds:7.1f}{seconds / run_seconds:7.1f}"
                f"{seconds / small[name][0]:11.1f} |{peak / 1e9:6.2f}{peak / run_peak:7.1f}"
                f"{peak / small[name][1]:11.1f} | {error:.3f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
