"""The calls on consoles and pipes that Python lacks on Windows."""

import sys

if sys.platform == "win32":
    import ctypes
    import msvcrt
    import signal
    import time
    from ctypes import wintypes

    _CTRL_CLOSE_EVENT, _CTRL_LOGOFF_EVENT, _CTRL_SHUTDOWN_EVENT = 2, 5, 6
    # Longer than Windows lets a process live after either event.
    _CLOSING_SECONDS = 30
    # FILE_PIPE_LOCAL_INFORMATION is ten numbers, of which the ninth is the pipe's state.
    _PIPE_INFORMATION, _PIPE_FIELDS, _STATE_FIELD = 24, 10, 8
    _DISCONNECTED, _CLOSING = 1, 4

    def is_console(descriptor: int) -> bool:
        mode = wintypes.DWORD()
        return bool(ctypes.windll.kernel32.GetConsoleMode(_handle(descriptor), ctypes.byref(mode)))

    def is_pipe_closed(descriptor: int) -> bool:
        """Return whether `descriptor` is a pipe that has lost its other end."""
        status, fields = (ctypes.c_void_p * 2)(), (wintypes.ULONG * _PIPE_FIELDS)()
        # For anything but a pipe, this fails and leaves the fields at zero.
        ctypes.windll.ntdll.NtQueryInformationFile(
            _handle(descriptor), status, fields, ctypes.sizeof(fields), _PIPE_INFORMATION
        )
        return fields[_STATE_FIELD] in (_DISCONNECTED, _CLOSING)

    def treat_closing_as_ctrl_c() -> None:
        """A closed window or a shutdown would end the process at once."""
        ctypes.windll.kernel32.SetConsoleCtrlHandler(_CONSOLE_HANDLER, True)

    def _on_console_event(event: int) -> bool:
        if event not in (_CTRL_CLOSE_EVENT, _CTRL_SHUTDOWN_EVENT):
            # Only a service hears that a user logs off, and it must not take that for Ctrl-Break.
            return event == _CTRL_LOGOFF_EVENT
        signal.raise_signal(signal.SIGINT)
        # This is a thread of its own, and Windows ends the process as soon as it returns.
        time.sleep(_CLOSING_SECONDS)
        return True

    _CONSOLE_HANDLER = ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)(_on_console_event)

    def _handle(descriptor: int) -> wintypes.HANDLE:
        return wintypes.HANDLE(msvcrt.get_osfhandle(descriptor))
