"""Run the benchmarks: all of them, or those named."""

import argparse
import importlib
import os
import platform

import psutil

NAMES = [
    "air",
    "presence",
    "cabinet",
    "throughput",
    "cpu",
    "many_lines",
    "sizing",
    "doctor",
    "sse_clients",
    "journal",
    "webhooks",
    "kills",
    "soak",
    "remote",
    "remote_soak",
    "second_host",
    "fuzz",
    "fuzz_contents",
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--plot", metavar="PNG", help="where presence saves its plot")
    arguments = parser.parse_args()
    names = arguments.names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark is called {unknown.pop()}: use one of {', '.join(NAMES)}")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    for name in names:
        print(f"\n== {name}", flush=True)
        run = importlib.import_module(f"benchmarks.{name}").run
        psutil.cpu_times_percent()  # The next call measures from this one.
        for line in run(arguments.plot) if name == "presence" else run():
            print(line, flush=True)
        # A busy host stalls a virtual machine, which shows in worst cases and in close ratios.
        if psutil.LINUX:
            stolen = psutil.cpu_times_percent().steal
            print(f"CPU time that the host gave to other machines: {stolen:.1f}%", flush=True)


if __name__ == "__main__":
    main()
