"""`sim://`: a simulated line in this process."""

import asyncio

from rr_async.errors import LinkError
from rr_async.line.port.connector import Connector, port_error


class SimConnector(Connector):
    def __init__(self, url: str, baudrate: int) -> None:
        self._url = url
        self._baudrate = baudrate

    async def connect(self, protocol: asyncio.Protocol) -> asyncio.Transport:
        # Programs that drive real readers need not load the simulator.
        from rr_async.sim.local import connect

        try:
            return connect(self._url, protocol, baudrate=self._baudrate)
        except FileNotFoundError as error:
            hint = "Use sim:// alone, or the url of a SimLine that is still alive."
            raise LinkError("there is no such simulated line", hint=hint) from error
        except ConnectionError as error:
            raise LinkError("the simulated line is unplugged", hint="Call its plug().") from error
        except OSError as error:
            raise port_error(error) from error

    async def release(self) -> None:
        await asyncio.sleep(0)
