"""A badge unlocks a cabinet, and what is taken is booked to it: python cabinet.py URL"""

import asyncio
import sys
from collections import deque
from datetime import UTC, datetime

import rr_async as rr

BADGES = {rr.Uid("A1B2C3D4"): "Day shift", rr.Uid("A1B2C3D5"): "Night shift"}
UNLOCK_SECONDS = 3


async def main(url: str) -> None:
    unlocks: deque[tuple[datetime, str]] = deque(maxlen=100)
    async with rr.Bus(url) as bus, rr.Monitor() as monitor:
        shelf, badge_reader = bus.reader(1), bus.reader(2)
        await shelf.set_relay(False)  # A crash during a pulse would have left it unlocked.
        monitor.add(badge_reader, cards=True, max_interval=0.2)
        monitor.add(shelf, max_interval=0.5)
        monitor.add_zone("tools", [shelf], door=shelf)
        async for event in monitor.events():
            match event:
                case rr.TagArrived(reader, uid, initial=False, reason=""):
                    if reader is badge_reader and uid in BADGES:
                        unlocks.append((datetime.now(UTC), BADGES[uid]))
                        await shelf.pulse_relay(UNLOCK_SECONDS)
                case rr.ZoneCounted(initial=False, opened=opened, reason=reason):
                    ages = [((opened - at).total_seconds(), who) for at, who in unlocks if opened]
                    users = {who for age, who in ages if 0 <= age <= UNLOCK_SECONDS + 1}
                    who = users.pop() if len(users) == 1 and not reason else "Someone unknown"
                    taken, added = sorted(map(str, event.taken)), sorted(map(str, event.added))
                    print(f"{who} took {taken} and put in {added}")


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
