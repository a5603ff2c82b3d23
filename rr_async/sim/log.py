"""The log of commands that the host sent."""

import attrs


@attrs.frozen
class CommandRecord:
    """One well-formed command.

    `heard` is False if no reader at that address was listening, or the command was damaged.
    `executed` is also False if the reader refused it without trying (status 01, 02, 03, 05, 1F).
    """

    time: float
    frame: bytes
    heard: bool
    executed: bool

    @property
    def address(self) -> int:
        """The reader that it was sent to, or 255 for all."""
        return self.frame[1]

    @property
    def cmd(self) -> int:
        """The Cmd byte, which names the command together with `state`."""
        return self.frame[2]

    @property
    def state(self) -> int:
        """The State byte: the command's family, and its flags."""
        return self.frame[3]

    @property
    def data(self) -> bytes:
        """The bytes between State and the CRC. They may hold a key."""
        return self.frame[4:-2]

    def __repr__(self) -> str:
        # The data may hold a key.
        return (
            f"CommandRecord(time={self.time:.4f}, address={self.address}, cmd=0x{self.cmd:02X}, "
            f"state=0x{self.state:02X}, data=<{len(self.data)} bytes>, heard={self.heard}, "
            f"executed={self.executed})"
        )
