"""Notice another host on the line, by the replies that it gets.

Many TCP converters take several clients, and send each reply to all of them. No client sees the
others' commands, and a reply does not say what it answers. So an unasked reply proves little: it
may be repeated, or come from a second reader at that address. But those stop when we stop asking,
and a host goes on. So unasked replies only make the bus listen, which is to send nothing to that
address for a while. The line is refused if they then keep coming.
"""

import asyncio
import logging
import math
from collections import defaultdict, deque
from collections.abc import Callable

from rr_async.commands.inventory import TAG_SIZE
from rr_async.commands.reader import GetInfo
from rr_async.commands.status import SCAN_UNFINISHED, SUCCESS, is_listed, is_refusal
from rr_async.errors import SecondHostError
from rr_async.line.exchange.replies import Exchange
from rr_async.line.exchange.transceiver import Stray
from rr_async.line.health.listening import LONG, MEMORY, SETTLING, SHORT, Listening
from rr_async.line.settings import Timing
from rr_async.wire.frames import Reply

logger = logging.getLogger("rr_async")

# A host has gone after this many seconds without a reply.
_GONE_AFTER = LONG
# For this many seconds, a host that has gone is recognised again by one new reply.
_RETURN_WITHIN = 30.0
# This many unasked replies of any kind within this many seconds may be those of a busy host.
_BUSY_REPLIES, _BUSY_WITHIN = 3, 1.2
_WARNINGS_APART = 3600.0
_UID_MARK = 0xE0
_HEARTBEAT = 0x20

SECOND_HOST = SecondHostError(
    "a second host is using this line, as replies keep coming while this bus is silent",
    hint="Stop the other program, or go through its gateway. "
    f"Calls work again {_GONE_AFTER:g} s after the last such reply.",
)


class SecondHostDetector:
    """Calls `on_change` whenever `is_present` changes by what it hears."""

    def __init__(self, port: str, timing: Timing, on_change: Callable[[], None]) -> None:
        self._port = port
        self._timing = timing
        self._on_change = on_change
        self.unasked_replies = 0
        self._all_clear: asyncio.TimerHandle | None = None
        self.reset()

    def reset(self) -> None:
        """Forget all evidence, as when the port is lost."""
        if self._all_clear is not None:
            self._all_clear.cancel()
        self._all_clear = None
        # On most lines this stays False, which saves a look-up for each command.
        self.has_listened = False
        self._addresses: defaultdict[int, Listening] = defaultdict(Listening)
        # The times of the latest unasked replies, of which those that came together count once.
        self._recent = deque([-math.inf] * _BUSY_REPLIES, maxlen=_BUSY_REPLIES)
        # By address, when another host's command was last heard, and when one was last answered.
        self._commanded_at: dict[int, float] = {}
        self._answered_at: dict[int, float] = {}
        self._all_listening_since = self._busy_at = self._host_heard_at = -math.inf
        self._counted_at = self._warned_at = -math.inf

    @property
    def is_present(self) -> bool:
        return self._all_clear is not None

    def listening_until(self, address: int) -> float:
        """Return the time before which no command may go to this address."""
        until = max(self._addresses[address].until, self._all_listening_since + SHORT)
        # Two buses that listen for each other must not resume together.
        return until + self._timing.backoff(1)

    def doubts(self, exchange: Exchange) -> bool:
        """Return whether the signs of a host came while this exchange was on the wire."""
        doubted_at = max(self._addresses[exchange.address].doubted_at, self._all_listening_since)
        return doubted_at >= exchange.sent_at

    def note_exchange(self, exchange: Exchange, now: float) -> float:
        """Record an exchange that has ended. Return the seconds to keep the whole line silent."""
        return self._addresses[exchange.address].note_exchange(exchange, now)

    def is_early(self, exchange: Exchange, now: float) -> bool:
        """See `Listening.is_early`. Until the line has shown a sign, timing changes nothing."""
        return self.has_listened and self._addresses[exchange.address].is_early(exchange, now)

    def note_stray(self, stray: Stray, *, is_used: bool, is_online: bool) -> bool:
        """Weigh a frame that no exchange took, and return whether it may be another host's reply.

        `is_used` says that this bus uses the frame's address.
        """
        reply, now = stray.reply, stray.heard_at
        listening = self._addresses[reply.address]
        if _is_command(reply):
            self._commanded_at[reply.address] = now
        elif _is_tag(reply):
            # A scan's stream is one reply, whose terminator counts.
            if self.is_present and is_used:
                self._refuse(now)
        elif not is_listed(reply.status) or listening.take_late_reply(
            reply, now, is_online=is_online
        ):
            pass
        elif stray.is_double:
            self._count(reply.address, now)
        elif stray.is_copy and _is_info(reply):
            # This cannot be taken for the answer to another command.
            self._count(reply.address, now)
            listening.check_for_second_reader(now)
        elif stray.next_to in (None, reply.address):
            # Next to our reply from another address, there was no time for a command to this one.
            listening.check_for_second_reader(now)
            self._weigh(stray, listening, is_used=is_used)
            return True
        return False

    def _weigh(self, stray: Stray, listening: Listening, *, is_used: bool) -> None:
        address, now = stray.reply.address, stray.heard_at
        was_commanded = now - self._commanded_at.pop(address, -math.inf) < self._timing.timeout
        is_proven = was_commanded and now - self._answered_at.get(address, -math.inf) < MEMORY
        if was_commanded:
            self._answered_at[address] = now
        is_new = was_commanded or (not stray.is_copy and stray.next_to is None)
        if is_apart := now - self._recent[-1] >= self._timing.shortest_exchange(stray.reply):
            self._count(address, now)
            self._recent.append(now)
        is_busy = is_apart and now - self._recent[0] <= _BUSY_WITHIN
        is_proven |= (is_new or is_busy) and listening.is_conclusive(now)
        is_back = is_new and now - self._host_heard_at < _RETURN_WITHIN
        if is_used and (is_proven or is_back or self.is_present):
            self._refuse(now)
            return
        # Just after the port has opened, these are more likely the converter's old replies.
        is_early = now - self._timing.opened_at < SETTLING
        if is_apart or not is_early:
            listening.suspect(now, SHORT if is_early else LONG, is_new=is_new)
        if is_busy:
            listening.start(now, SHORT)
            if now - self._busy_at > _RETURN_WITHIN:
                # A host that polls many readers may come to ours next. If it does not, work on.
                self._all_listening_since = now
            self._busy_at = now
        self.has_listened |= listening.until > now

    def _count(self, address: int, now: float) -> None:
        self.unasked_replies += 1
        if now - self._counted_at < MEMORY and now - self._warned_at > _WARNINGS_APART:
            self._warned_at = now
            logger.warning(
                "%s: replies come that this bus did not ask for, the latest from address %d. The "
                "link may repeat frames, two readers may share an address, or another program may "
                "use the line.",
                self._port,
                address,
            )
        self._counted_at = now

    def _refuse(self, now: float) -> None:
        was_present, self._host_heard_at = self.is_present, now
        if self._all_clear is not None:
            self._all_clear.cancel()
        self._all_clear = asyncio.get_running_loop().call_later(_GONE_AFTER, self._clear)
        if not was_present:
            self._on_change()

    def _clear(self) -> None:
        self._all_clear = None
        self._on_change()


def _is_tag(reply: Reply) -> bool:
    return reply.status == SUCCESS and len(reply.data) == TAG_SIZE and reply.data[-1] == _UID_MARK


def _is_info(reply: Reply) -> bool:
    return reply.status == SUCCESS and len(reply.data) == GetInfo().reply_size


def _is_command(frame: Reply) -> bool:
    """Return whether a frame can only be a command. Its Cmd byte stands where a status would."""
    _, cmd, rest = frame
    is_reply = cmd in (SUCCESS, SCAN_UNFINISHED) or is_refusal(cmd, len(rest))
    return bool(rest) and not is_reply and not (cmd == _HEARTBEAT and len(rest) == 1)
