from odlrecon.operators.support.compiled import kernel


def test_a_kernel_compiles_where_nothing_can_be_cached():
    names = {}
    exec("def double(x): return 2 * x", names)  # it has no file, and so no folder for a cache
    assert kernel(names["double"])(21) == 42
