"""All operations. Each row makes a route, and a command that `[mqtt]` may allow."""

from rr_async.service.operations import count, outputs, tags
from rr_async.service.operations.operation import Operation

# A name may hold slashes.
_READER = "/readers/{reader:path}"
_TAG = _READER + "/tags/{uid}"

OPERATIONS = (
    Operation("count", "POST", "/count", count.count, is_repeatable=True),
    Operation("read_memory", "GET", _TAG + "/memory", tags.read_memory),
    Operation("write_memory", "PUT", _TAG + "/memory", tags.write_memory),
    Operation("read_contents", "GET", _TAG + "/contents", tags.get_contents),
    Operation("write_contents", "PUT", _TAG + "/contents", tags.put_contents),
    Operation("read_security", "GET", _TAG + "/security", tags.read_security),
    Operation("write_security", "PUT", _TAG + "/security", tags.write_security),
    Operation("relay", "PUT", _READER + "/relay", outputs.set_relay),
    Operation("pulse", "POST", _READER + "/relay/pulse", outputs.pulse_relay),
    Operation("outputs", "PUT", _READER + "/outputs", outputs.set_outputs),
    Operation("beep", "POST", _READER + "/beep", outputs.beep),
)
