"""Run the chosen parts of the benchmarks, and exit with 1 if a target is missed."""

import argparse
import platform
import sys

import llvmlite.binding

from benchmarks import (
    cluster,
    designs,
    evaluator,
    files,
    growth,
    link_designs,
    links,
    peers,
    per_ap,
    scenarios,
    sweeps,
)
from benchmarks.reporting import Target
from pipeline.driver.pools.private import usable_cpus

PARTS = {
    "peers": peers.measure,
    "flops": growth.flop_rate,
    "users": growth.with_users,
    "cells": growth.with_cells,
    "designs": designs.measure,
    "link-designs": link_designs.cost,
    "evaluator": evaluator.scoring,
    "search": evaluator.search,
    "optimum": link_designs.against_the_optimum,
    "links": links.receivers_and_rules,
    "realizations": links.realizations,
    "cellfree": links.cell_free,
    "scattering": links.scattering,
    "centralised": scenarios.centralised,
    "assignments": scenarios.assignments,
    "per-ap": per_ap.measure,
    "files": files.measure,
    "default": sweeps.default_sweep,
    "scaling": sweeps.with_drops_and_workers,
    "large": sweeps.large_run,
    "driver": sweeps.driver_and_files,
    "cluster": cluster.measure,
}
ON_REQUEST = {"scattering-sweep": sweeps.scattering_sweep}  # as slow as all others together


def main() -> int:
    parts = PARTS | ON_REQUEST
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    chosen = parser.parse_args().parts or list(PARTS)
    if unknown := set(chosen) - parts.keys():
        parser.error(f"there is no part {unknown.pop()}: choose from {', '.join(parts)}")
    processor = llvmlite.binding.get_host_cpu_name()
    print(f"{usable_cpus()} cores of {processor}, Python {platform.python_version()}")
    targets: list[Target] = [target for part in chosen for target in parts[part]()]
    print("\nTargets", *targets, sep="\n")
    return 0 if all(target.met for target in targets) else 1


if __name__ == "__main__":
    sys.exit(main())
