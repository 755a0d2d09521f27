"""`python -m benchmarks [PART …]` prints the tables of docs/benchmarks.md."""

from __future__ import annotations

import argparse
import importlib

import torch

import torch_hypcore

PARTS = (
    "budget",
    "instruction_sets",
    "subsets",
    "training",
    "guarantee",
    "cliffs",
    "clustering",
    "wide",
    "neighbors",
    "devices",
    "gpu",
    "scaling",
    "streams",
    "large_file",
    "shards",
    "study",
    "row_scores",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    native = torch_hypcore.backends()["native"].detail
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {native}")
    for part in parts:
        importlib.import_module(f"benchmarks.{part}").run()


if __name__ == "__main__":
    main()
