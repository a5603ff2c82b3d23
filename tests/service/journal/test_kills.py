import pytest

from benchmarks import kills
from tests.service.support import find_program


@pytest.mark.slow
@pytest.mark.timeout(300)
async def test_a_gateway_that_is_killed_at_random_keeps_its_promises(tmp_path):
    find_program("mosquitto")
    summary, promises = await kills.measure(tmp_path, 6)
    assert [what for what, is_kept in promises.items() if not is_kept] == [], summary
