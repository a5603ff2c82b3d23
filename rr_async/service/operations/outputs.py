"""Operations on a reader's relay, outputs and buzzer."""

from rr_async.service.operations import bodies
from rr_async.service.operations.failures import refusing_bad_arguments
from rr_async.service.operations.operation import Context


async def set_relay(context: Context, reader: str, body: bodies.Relay) -> None:
    """Switch the relay of an RR9001 or RR9201."""
    await context.reader(reader).set_relay(body.active)


async def pulse_relay(context: Context, reader: str, body: bodies.Pulse) -> None:
    """Activate the relay for a time. It is released even if the client hangs up."""
    with refusing_bad_arguments():
        await context.reader(reader).pulse_relay(body.seconds)


async def set_outputs(context: Context, reader: str, body: bodies.Outputs) -> None:
    """Set both outputs of an RR9001 or RR9201."""
    await context.reader(reader).set_outputs(body.output1, body.output2)


async def beep(context: Context, reader: str, body: bodies.Beep) -> None:
    """Sound the buzzer of an RR3036. The whole pattern may last 10 s."""
    found = context.reader(reader)
    with refusing_bad_arguments():
        body.check_length()
        await found.beep(body.on, body.off, body.times)
