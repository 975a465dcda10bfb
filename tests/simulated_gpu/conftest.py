from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest

from tests.simulated_gpu import device


@pytest.fixture(scope="package")
def _gpu_process():
    with ProcessPoolExecutor(1, get_context("spawn"), initializer=device.install) as process:
        yield process


@pytest.fixture
def on_gpu(_gpu_process, tmp_path_factory):
    """A function that gives a job's answer on ``cuda`` or ``mps``, and its count of operations."""

    def run(backend, job):
        folder = tmp_path_factory.mktemp(backend)
        return _gpu_process.submit(device.simulate, backend, job, folder).result()

    return run
