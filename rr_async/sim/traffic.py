"""Passes the host's commands to the readers, and their replies to the wire."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from random import Random

import attrs

from rr_async.sim.air import Air
from rr_async.sim.damage import MIN_NOTICEABLE_BYTES, damage_frame
from rr_async.sim.disturbances import Disturbances
from rr_async.sim.faults import FRAME_FAULTS, Fault, FaultPlan, Injection
from rr_async.sim.firmware.dispatch import Firmware
from rr_async.sim.firmware.placement import Placement
from rr_async.sim.firmware.replies import REFUSALS, Miss, ReplyStep, reply_frame
from rr_async.sim.link import BATCH_TIME, Link
from rr_async.sim.log import CommandRecord
from rr_async.sim.timeline import Timeline
from rr_async.sim.wire import TIME_TOLERANCE, Burst, Wire
from rr_async.wire.crc import is_intact

_BROADCAST = 255
_SHORTEST_LEN = 5
# A reader forgets a partial command after this much silence.
_COMMAND_GAP = 0.015
# The host's output buffer. What is written beyond it is lost.
_MAX_UNSENT = 4096
# Longer than the one second that the manuals allow a reader.
_DEFAULT_DELAY = 1.5


@attrs.define(eq=False)
class _Job:
    """One reader's work on one command."""

    firmware: Firmware
    address: int
    steps: Iterator[ReplyStep]
    injection: Injection | None
    frames_sent: int = 0


class Traffic:
    def __init__(self, byte_time: float, seed: int, log_size: int, air: Air | None) -> None:
        self.timeline = Timeline()
        self.air = air
        self.disturbances = Disturbances(air or Air(), self.timeline, seed)
        self.link = Link(self.timeline, self.now, self._on_attach)
        self.wire = Wire(self.timeline, self.link, byte_time, Random(f"wire {seed}"))
        self.faults = FaultPlan(Random(f"faults {seed}"))
        self.log: deque[CommandRecord] = deque(maxlen=log_size)
        self.overlaps = 0
        # For each tag that will leave by itself, the function that removes it.
        self.visits: dict[Placement, Callable[[], None]] = {}
        self.firmwares: list[Firmware] = []
        self.lose_port: Callable[[float, float], None] = lambda when, delay: None
        self._by_address: dict[int, list[Firmware]] = {}
        self._jobs: dict[Firmware, _Job] = {}
        self._host_sends_until = -math.inf
        self._partial = b""
        self._partial_bursts: list[Burst] = []
        self._is_babbling = self._babble_is_planned = False

    def now(self) -> float:
        """Bring the line up to the running loop's time, and return that."""
        if self.timeline.use_running_loop():
            # Times on the old loop's clock mean nothing on the new one.
            self._jobs.clear()
            self.wire.bursts.clear()
            self._host_sends_until = -math.inf
            self._babble_is_planned = False
            for firmware in self.firmwares:
                firmware.reset_times()
            self.disturbances.restart()
            for end_visit in tuple(self.visits.values()):
                end_visit()
        return self.timeline.catch_up()

    def index_readers(self) -> None:
        self._by_address = {_BROADCAST: list(self.firmwares)}
        for firmware in self.firmwares:
            self._by_address.setdefault(firmware.reader.address, []).append(firmware)

    def interrupt(self, firmware: Firmware) -> None:
        """Stop a reader in the middle of whatever it is doing."""
        self.wire.cut_off(firmware, self.timeline.catch_up())
        self._jobs.pop(firmware, None)
        self.timeline.set_timer()

    def end_visit(self, when: float, placement: Placement) -> None:
        if remove := self.visits.get(placement):
            self.disturbances.catch_up()
            remove()

    def emit(self, sender: object, data: bytes) -> None:
        """Send bytes that are not a reply to any command."""
        if self.timeline.running:
            burst = Burst(sender, self.timeline.catch_up(), data)
            burst.damaged = True
            self.wire.send(burst)
            self.timeline.set_timer()

    def set_babbling(self, is_on: bool) -> None:
        self._is_babbling = is_on
        if is_on and self.timeline.running and not self._babble_is_planned:
            self._babble(self.timeline.catch_up(), None)
            self.timeline.set_timer()

    def from_host(self, data: bytes) -> None:
        byte_time = self.wire.byte_time
        position = 0
        while position < len(data):
            now = self.timeline.catch_up()
            start = max(now, self._host_sends_until)
            if start - now > _MAX_UNSENT * byte_time:
                break
            if self._partial and start - self._host_sends_until > _COMMAND_GAP:
                self._partial, self._partial_bursts = b"", []
            length = self._partial[0] if self._partial else data[position]
            missing = length + 1 - len(self._partial) if length >= _SHORTEST_LEN else 1
            piece = data[position : position + missing]
            position += missing
            self._host_sends_until = start + len(piece) * byte_time
            self._send_piece(start, piece, is_last=len(piece) == missing)
        self.timeline.set_timer()

    def _send_piece(self, start: float, piece: bytes, *, is_last: bool) -> None:
        if self._jobs and not self._partial:
            self.overlaps += 1
        is_idle = not (self._jobs or self.wire.bursts or self._partial or self._is_babbling)
        if is_idle and is_last and not self.wire.echo:
            # Nothing can disturb this command, so working it out ahead of time saves a timer.
            self._hear(piece, start, (), self._host_sends_until)
            return
        burst = Burst(self, start, piece)
        burst.from_host = True
        self._partial += piece
        self._partial_bursts.append(burst)
        if is_last:
            bursts = tuple(self._partial_bursts)
            burst.on_sent = partial(self._hear, self._partial, bursts[0].start, bursts)
            self._partial, self._partial_bursts = b"", []
        self.wire.send(burst)

    def _hear(self, command: bytes, start: float, bursts: tuple[Burst, ...], end: float) -> None:
        if len(command) <= _SHORTEST_LEN or not is_intact(command):
            return
        listeners = [
            firmware
            for firmware in self._by_address.get(command[1], ())
            if firmware.powered and firmware not in self._jobs
            if firmware.busy_until <= start + TIME_TOLERANCE
        ]
        if bursts and any(burst.damaged for burst in bursts):
            listeners = []
        injection = self.faults.pick(command) if listeners and self.faults.is_active else None
        if injection is not None and injection.fault is Fault.LOST_COMMAND:
            self.faults.injected[injection.fault] += 1
            listeners = []
        executed = False
        for firmware in listeners:
            executed |= self._start_job(firmware, command, end, injection)
            # Of several readers that answer, the first has the fault.
            injection = None
        self.log.append(CommandRecord(end, command, bool(listeners), executed))

    def _start_job(
        self, firmware: Firmware, command: bytes, when: float, injection: Injection | None
    ) -> bool:
        """Start a reader's work on a command, and return whether it executes the command."""
        miss = None
        if injection is not None and injection.fault not in FRAME_FAULTS:
            self.faults.injected[injection.fault] += 1
            if injection.fault is Fault.MISSED_TAG:
                miss = Miss(injection.uid)
            elif injection.fault is Fault.ENDLESS_SCAN:
                firmware.iso15693.endless = True
                if injection.delay is not None:
                    self.timeline.at(when + injection.delay, _end_endless_scan, firmware)
            elif injection.fault is Fault.PORT_LOST:
                self.timeline.at(when, self.lose_port, injection.delay or 0.0)
            lose_reply = injection.fault is Fault.PORT_LOST
            injection = attrs.evolve(injection, delay=None) if lose_reply else None
        reader = firmware.reader
        address = reader.address
        self.disturbances.catch_up()
        result = firmware.execute(command[2], command[3], command[4:-2], miss)
        if result is None:
            return False
        if reader.answers_from_new_address:
            address = reader.address
        steps = iter((result,)) if isinstance(result, ReplyStep) else result
        job = self._jobs[firmware] = _Job(firmware, address, steps, injection)
        self._advance(when + reader.latency, job)
        return not (isinstance(result, ReplyStep) and result.status in REFUSALS)

    def _advance(self, when: float, job: _Job) -> None:
        if self._jobs.get(job.firmware) is not job:
            return
        self.disturbances.catch_up()
        work, status, data, is_last = next(job.steps)
        if status is None:
            self.timeline.at(when + work, self._advance, job)
            return
        burst = Burst(job.firmware, when + work, reply_frame(job.address, status, data))
        burst.ends_reply = is_last
        burst.on_sent = partial(self._finish if is_last else self._advance, job=job)
        if job.injection is not None:
            self._inject(job, job.injection, burst)
        job.frames_sent += 1
        self.wire.send(burst)

    def _finish(self, when: float, job: _Job) -> None:
        firmware = job.firmware
        del self._jobs[firmware]
        firmware.busy_until = when + max(firmware.reader.turnaround, firmware.pattern_time)
        firmware.pattern_time = 0.0

    def _inject(self, job: _Job, injection: Injection, burst: Burst) -> None:
        fault = injection.fault
        if fault is Fault.PORT_LOST or (fault is Fault.LOST_REPLY and injection.frame is None):
            if fault is Fault.LOST_REPLY and not job.frames_sent:
                self.faults.injected[fault] += 1
            burst.data = b""
            return
        # A frame number beyond the end of the stream means its last frame.
        if job.frames_sent != (injection.frame or 0) and not burst.ends_reply:
            return
        job.injection = None
        self.faults.injected[fault] += 1
        delay = _DEFAULT_DELAY if injection.delay is None else injection.delay
        if fault is Fault.LATE_REPLY:
            burst.start += delay
        elif fault is Fault.HELD_REPLY:
            end = burst.start + len(burst.data) * self.wire.byte_time
            self.timeline.at(burst.start, _hold, (self.link, end + delay))
        else:
            damage_frame(burst, injection, self.faults.random)
            if not burst.ends_reply and len(burst.data) < MIN_NOTICEABLE_BYTES:
                self.faults.vanished += 1

    def _babble(self, when: float, nothing: None) -> None:
        self._babble_is_planned = self._is_babbling and bool(self.link.hosts)
        if self._babble_is_planned:
            byte_time = self.wire.byte_time
            size = math.ceil(BATCH_TIME / byte_time) if byte_time else 32
            burst = Burst(self.link, when, self.faults.random.randbytes(size))
            burst.damaged = True
            self.wire.send(burst)
            self.timeline.at(max(burst.end, when + BATCH_TIME), self._babble, None)

    def _on_attach(self) -> None:
        self._partial, self._partial_bursts = b"", []
        self.set_babbling(self._is_babbling)


def _end_endless_scan(when: float, firmware: Firmware) -> None:
    firmware.iso15693.endless = False


def _hold(when: float, order: tuple[Link, float]) -> None:
    link, until = order
    link.hold(until)
