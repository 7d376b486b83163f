def pytest_make_parametrize_id(val, argname):
    """Keep bytes out of test names: archives hold a clock time, and parallel workers must agree."""
    return argname if isinstance(val, bytes) else None
