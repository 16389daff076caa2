import re

import jax


def assert_lowers_for_cuda(function, *arguments):
    """Lowering needs no GPU. It shows that the code has a CUDA form that never calls the host."""
    module = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", module))
    assert not [each for each in targets if re.search("callback|lapack", each)]
