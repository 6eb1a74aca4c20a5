"""One Flink cluster and one Prism server for the whole session, each started on first use."""

import pytest

from tests.engines.flink_cluster import FlinkCluster
from tests.engines.prism_server import PrismServer


@pytest.fixture(scope="session")
def flink_cluster(tmp_path_factory):
    with FlinkCluster(tmp_path_factory.mktemp("flink")) as cluster:
        yield cluster


@pytest.fixture
def flink(flink_cluster):
    """The session's cluster. Jobs that a test leaves running are cancelled."""
    yield flink_cluster
    flink_cluster.cancel_jobs()


@pytest.fixture(scope="session")
def prism(tmp_path_factory):
    with PrismServer(tmp_path_factory.mktemp("prism")) as server:
        yield server
