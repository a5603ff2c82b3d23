"""The routes for a reader's relay, outputs and buzzer."""

from fastapi import APIRouter

from rr_async.service.web import models
from rr_async.service.web.context import GatewayContext
from rr_async.service.web.lookup import find_reader
from rr_async.service.web.problems import ACTION_FAILURES, refusing_bad_arguments

# A name may hold slashes.
_READER = "/readers/{reader:path}"


def add_routes(router: APIRouter, gateway: GatewayContext) -> None:
    @router.put(_READER + "/relay", status_code=204, responses=ACTION_FAILURES)
    async def set_relay(reader: str, relay: models.Relay) -> None:
        """Switch the relay of an RR9001 or RR9201."""
        await find_reader(gateway, reader).set_relay(relay.active)

    @router.post(_READER + "/relay/pulse", status_code=204, responses=ACTION_FAILURES)
    async def pulse_relay(reader: str, pulse: models.Pulse) -> None:
        """Activate the relay for a time. It is released even if the client hangs up."""
        with refusing_bad_arguments():
            await find_reader(gateway, reader).pulse_relay(pulse.seconds)

    @router.put(_READER + "/outputs", status_code=204, responses=ACTION_FAILURES)
    async def set_outputs(reader: str, outputs: models.Outputs) -> None:
        """Set both outputs of an RR9001 or RR9201."""
        await find_reader(gateway, reader).set_outputs(outputs.output1, outputs.output2)

    @router.post(_READER + "/beep", status_code=204, responses=ACTION_FAILURES)
    async def beep(reader: str, pattern: models.Beep) -> None:
        """Sound the buzzer of an RR3036. The whole pattern may last 10 s."""
        found = find_reader(gateway, reader)
        with refusing_bad_arguments():
            pattern.check_length()
            await found.beep(pattern.on, pattern.off, pattern.times)
