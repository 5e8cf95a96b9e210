"""The tables and pictures of docs/constraints.md."""

import argparse
import warnings
from importlib import import_module

from experiments import timing

PARTS = "exactness", "knots", "outliers", "largest_error", "derivatives", "speed", "pictures"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--cases", type=int, help="signals in each row (default: as in the docs)")
    arguments = parser.parse_args()
    timing.set_up(None)
    warnings.simplefilter("ignore", RuntimeWarning)
    for name in arguments.parts:
        part = import_module(f"experiments.constrained.{name}")
        part.run(*filter(None, [arguments.cases]))


if __name__ == "__main__":
    main()
