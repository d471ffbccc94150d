"""A console command for each simulator, for mosaik's `cmd` and `connect`."""

import argparse
import asyncio
import logging
import sys
import warnings
from functools import partial

from mosaik_ev import simulators

_LOOPBACK = "127.0.0.1"


def serve(name: str, arguments: list[str] | None = None) -> int:
    """Run the simulator `name` for one world, and return the exit status."""
    parser = argparse.ArgumentParser(
        f"mosaik-ev-{name}", description=f"The {name} simulator of mosaik-ev, in its own process."
    )
    parser.add_argument("address", metavar="[HOST:]PORT", help=f"HOST is {_LOOPBACK} by default")
    parser.add_argument(
        "-r",
        "--remote",
        action="store_true",
        help="listen there for mosaik's `connect`, in place of calling a world that used `cmd`. "
        "Whoever connects can make it read files and run a strategy's code",
    )
    parser.add_argument("-t", "--timeout", type=int, default=60, help="seconds to listen for")
    options = parser.parse_args(arguments)
    host, _, port = options.address.rpartition(":")
    if not port.isdecimal() or not 0 < int(port) < 2**16:
        parser.error(f"{options.address!r} has no port from 1 to 65535")

    import mosaik_api_v3

    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    place = getattr(simulators, simulators.CLASSES[name])(), host or _LOOPBACK, int(port)
    try:
        if options.remote:
            asyncio.run(mosaik_api_v3.run_as_server(*place, start_timeout=options.timeout))
        else:
            asyncio.run(mosaik_api_v3.run_as_client(*place))
    except KeyboardInterrupt:
        return 130
    except (OSError, RuntimeError, mosaik_api_v3.connection.EndOfRequests) as error:
        print(f"{parser.prog}: {str(error) or 'mosaik closed the connection'}", file=sys.stderr)
        return 3
    return 0


fleet = partial(serve, "fleet")
profiles = partial(serve, "profiles")
units = partial(serve, "units")
grid = partial(serve, "grid")
dispatcher = partial(serve, "dispatcher")
recorder = partial(serve, "recorder")

if __name__ == "__main__":
    sys.exit(serve(sys.argv[1], sys.argv[2:]))
