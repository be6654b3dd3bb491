"""Measures coapost against its targets, and against libcoap's server, on loopback. `make bench` runs it."""

from __future__ import annotations

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

import clustered
import isolation
import neighbours
import scenarios
from figures import Figure, chart, table
from servers import Testbed

PAGE = Path(__file__).parent.parent / "docs" / "reference" / "performance.md"
# The table stands between two of these lines in the page.
MARK = "<!-- figures -->\n"
SCENARIOS = scenarios.ALL | {"isolation": isolation.isolation, "distance": isolation.distance} | clustered.ALL


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("scenario", nargs="*", help=f"of {', '.join(SCENARIOS)}; all by default")
    parser.add_argument("--seconds", type=int, default=4, help="the length of each run")
    parser.add_argument("--write", action="store_true", help="put the figures and the chart into the manual")
    parser.add_argument("--broker", type=Path, help="measure this binary, under the load of the first one")
    parser.add_argument(
        "--neighbour", action="append", choices=neighbours.ALL, help="for isolation: only this one"
    )
    parser.add_argument("--rtt", action="append", type=int, help="for isolation: only this RTT, in ms")
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.scenario) - set(SCENARIOS):
        parser.error(f"no such scenario: {', '.join(unknown)}")
    if arguments.write and (arguments.scenario or arguments.neighbour or arguments.rtt):
        parser.error("--write needs all scenarios")
    binary: Path = arguments.binary.resolve()
    broker: Path = (arguments.broker or binary).resolve()
    selected = partial(
        isolation.isolation, names=arguments.neighbour or (), rtts=arguments.rtt or isolation.RTTS
    )
    runnable = SCENARIOS | {"isolation": selected}
    figures: list[Figure] = []
    print(table([]), end="", flush=True)
    # The data goes beside the binary, since the usual temporary directory may be in memory, where fsync is
    # free.
    with tempfile.TemporaryDirectory(dir=binary.parent) as directory:
        testbed = Testbed(binary, broker, Path(directory), arguments.seconds)
        for name in arguments.scenario or SCENARIOS:
            for figure in runnable[name](testbed):
                figures.append(figure)
                print(table([figure]).splitlines()[-1], flush=True)
    if arguments.write:
        before, _, after = PAGE.read_text().split(MARK)
        PAGE.write_text(MARK.join([before, table(figures), after]))
        PAGE.with_suffix(".svg").write_text(chart(figures))
    return 0 if all(figure.is_met for figure in figures) else 1


if __name__ == "__main__":
    sys.exit(main())
