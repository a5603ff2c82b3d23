import pytest

from rr_async.service.outlets.mqtt.destination import MqttDestination
from rr_async.service.outlets.webhook import Webhook
from tests.service.outlets.broker import Broker


@pytest.fixture
def broker(tmp_path):
    broker = Broker(tmp_path)
    yield broker
    broker.stop()


@pytest.fixture
def quick_retries(monkeypatch):
    for destination in (MqttDestination, Webhook):
        delays = [seconds / 100 for seconds in destination.retry_delays]
        monkeypatch.setattr(destination, "retry_delays", delays)
