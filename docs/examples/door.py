"""Open a door for the UIDs in a file: python door.py URL allowed.txt"""

import asyncio
import sys
from pathlib import Path

import rr_async as rr

UNLOCK_SECONDS = 3


def read_allow_list(path: Path) -> set[rr.Uid]:
    lines = (line.partition("#")[0].strip() for line in path.read_text("utf-8-sig").splitlines())
    return {rr.Uid(line) for line in lines if line}


async def unlock(door: rr.Reader) -> None:
    try:
        await door.pulse_relay(UNLOCK_SECONDS)
    except rr.RRError as error:
        print("The lock did not answer:", error)


async def main(url: str, allowed: set[rr.Uid]) -> None:
    async with rr.Bus(url) as bus, rr.Monitor() as monitor, asyncio.TaskGroup() as pulses:
        door = bus.reader(1)
        await door.set_relay(False)  # A crash during a pulse would have left it unlocked.
        monitor.add(door, max_interval=0.1)
        async for event in monitor.events():
            match event:
                # With `initial` or a `reason`, nobody need be at the door now.
                case rr.TagArrived(uid=uid, initial=False, reason="") if uid in allowed:
                    print("Opened for", uid)
                    pulses.create_task(unlock(door))
                case rr.TagArrived(uid=uid, initial=False, reason=""):
                    print("Refused", uid)
                case rr.ReaderOffline(reason=reason):
                    print("The reader is offline:", reason)


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], read_allow_list(Path(sys.argv[2]))))
