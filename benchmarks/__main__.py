"""``python -m benchmarks [CASE ...]``."""

import sys

from benchmarks.cases import CASES
from benchmarks.harness import Unavailable


def main(names):
    cases = {case.__name__: case for case in CASES}
    if set(names) - set(cases):
        sys.exit(f"the cases are: {' '.join(cases)}")
    for name in names or cases:
        print(f"{name}: {cases[name].__doc__}", flush=True)
        try:
            for line in cases[name]():
                print(f"    {line}", flush=True)
        except Unavailable as reason:
            print(f"    skipped: {reason}")


if __name__ == "__main__":
    main(sys.argv[1:])
