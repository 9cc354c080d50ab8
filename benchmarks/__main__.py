"""python -m benchmarks [PART ...]: the figures that the docs quote."""

import argparse
from importlib import import_module

PARTS = (
    "speed",
    "commands",
    "smoke",
    "nowcast",
    "waves",
    "sea",
    "fires",
    "clouds",
    "smoothing",
    "parameters",
    "sources",
    "stations",
    "operators",
    "media",
    "detection",
    "sensitivity",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Run on an otherwise idle machine.")
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)} (default: all)")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no benchmark {unknown.pop()}: choose from {', '.join(PARTS)}")
    for part in parts:
        print(f"## {part}\n", flush=True)
        import_module(f"benchmarks.{part}").main()
