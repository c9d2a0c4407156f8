"""usage: python bench/run.py NAME [CASE ...] [OPTION ...]
       python bench/run.py [PART ...] [--rounds N] [--plot FILE]

`NAME --help` gives the cases and options of a benchmark. Without any name, all parts run."""

import sys
from pkgutil import resolve_name

from measuring.command import execute

# A function is imported only when it is needed, so that no benchmark carries another's imports.
BENCHMARKS = {
    "Speed": {
        "calls": "topics.whole_calls:compare",
        "scaling": "speed.scaling:scaling",
        "overhead": "speed.filter_step:overhead",
        "processes": "topics.processes:processes",
    },
    "Riccati equations": {
        "riccati-swarm": "topics.riccati:swarm",
        "riccati-heat": "topics.riccati:heat",
        "riccati-steady": "topics.riccati:steady_swarm",
        "riccati-check": "speed.footprint:riccati_check",
    },
    "Control": {
        "regulators": "topics.control:regulators",
        "rail": "topics.control:rail",
        "plate": "topics.control:plate",
        "chains": "topics.control:chains",
    },
    "Filtering": {
        "equal-memory": "topics.equal_memory:equal_memory",
        "ensemble": "topics.ensemble:compare",
        "blocks": "topics.blocks:blocks",
        "calibration": "topics.calibration:calibration",
        "exact": "topics.exact:exact",
        "chaos": "topics.chaos:compare",
        "chaos-tune": "topics.chaos:tune",
        "chaos-large": "topics.chaos:large",
    },
    "Learning": {
        "gaps": "topics.gaps:gaps",
        "imputers": "topics.gaps:imputers",
    },
    "Inference": {
        "gradients": "topics.inference:gradients",
        "convergence": "topics.inference:convergence",
        "sblrc": "topics.inference:sblrc",
        "ovarian": "topics.ovarian:ovarian",
        "numpyro": "topics.ovarian:guides",
    },
}


def print_index() -> None:
    from speed.driver import FOOTPRINTS, PARTS

    parts = {name: f"{part.title}." for name, part in PARTS.items()}
    parts |= {name: function.__doc__ for name, function in FOOTPRINTS.items()}
    index = {"Parts: kernels and steps, beside NumPy and the machine's limit": parts}
    for topic, paths in BENCHMARKS.items():
        index[topic] = {name: resolve_name(path).__doc__ for name, path in paths.items()}
    print(__doc__)
    for topic, texts in index.items():
        lines = (f"  {name:16}{text.splitlines()[0]}" for name, text in texts.items())
        print(f"\n{topic}", *lines, sep="\n")


def main(first: str = "", *rest: str) -> None:
    paths = {name: path for topic in BENCHMARKS.values() for name, path in topic.items()}
    if first in ("-h", "--help"):
        print_index()
    elif first in paths:
        execute(resolve_name(paths[first]), f"bench/run.py {first}", [*rest])
    else:
        execute(resolve_name("speed.driver:run"), "bench/run.py", [first, *rest] if first else [])


if __name__ == "__main__":
    main(*sys.argv[1:])
