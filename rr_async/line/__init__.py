"""One half-duplex line. Each part imports only those listed before it.

- `port`: keeps the port open. `capture` records what crosses it, or replays a recording.
- `exchange`: sends one command, and decides which incoming frame is its reply.
- `health`: knows whether a reader, or the whole line, answers.
- `device`: knows what a reader is set to, and notifies its `listeners`.
- `jobs`: what callers ask of a reader, and the queue in which it waits.
- `turns`: whose turn it is, and what a reader or a broadcast does with it.
- `relay`: releases a relay at the end of its pulse, even after a failure.
- `line`: builds these parts, and opens and closes them.
- `addressing`, `discovery` and `read_back` find readers on a line, and change their settings.
- `handle`: links a `Reader` to its station. `background`: all that a monitor sees of the line.

All of it runs on callbacks and plain futures. The only task is the port supervisor's.
"""
