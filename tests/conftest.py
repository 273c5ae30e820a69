import pytest
from hypothesis import HealthCheck, settings

from support import Client

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker is left alone with one at the end."""
    first = {"release": 0, "loop": 1, "robots": 2, "language": 3}
    items.sort(key=lambda item: first.get(item.path.parent.name, len(first)))


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def client():
    client = Client()
    yield client
    client.context.destroy()
