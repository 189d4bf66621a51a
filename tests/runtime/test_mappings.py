import subprocess
import sys

import pytest

MANY_SHAPES = """
import numpy as np
from swjax.runtime import mappings
from swjax.runtime.bridge import numpy_kernel

kernel = numpy_kernel(lambda values: values.sum(), work="small")
assert [kernel(np.ones(length)) for length in range(1, 21)] == list(range(1, 21))
full = mappings.share_of_limit()
mappings._SECONDS_BETWEEN_LOOKS, mappings._MOST_OF_THE_LIMIT = 0, 0.99 * full
assert kernel(np.ones(21)) == 21
assert 0 < mappings.share_of_limit() < 0.99 * full
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the limit")
def test_compiled_programs_are_let_go_near_the_limit():
    subprocess.run([sys.executable, "-c", MANY_SHAPES], check=True)
