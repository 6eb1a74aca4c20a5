"""`DataflowRunner` itself accepts the job in a dry run. Nothing reaches the service."""

from tests.engines import fetch
from tests.engines.service import require_isolation
from tests.test_dataflow import assert_same_graphs, build_twice


def test_dry_run_is_the_same_from_two_processes():
    require_isolation()
    assert_same_graphs(*build_twice(fetch.dataflow_client()))
