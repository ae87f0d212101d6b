"""The causal methods return functions, which the table cannot spoil."""

EXEMPT = {
    "online_normalizer": "its faults are in tests/normalize/test_online.py",
    "online_fmllr": "its faults are in tests/transforms/test_online_fmllr.py",
}
