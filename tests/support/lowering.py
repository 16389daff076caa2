import re


def assert_lowers_for_cuda(function, *arguments):
    """Lowering needs no GPU. It shows that the code has a CUDA form that never calls the host."""
    traced = function.trace(*arguments)
    module = traced.lower(lowering_platforms=("cuda",)).as_text()
    targets = set(re.findall(r"custom_call @(\w+)", module))
    assert not [each for each in targets if re.search("callback|lapack", each)]
    return traced.out_info
