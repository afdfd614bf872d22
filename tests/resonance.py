"""One discrete mode, whose response a test can write out by hand."""

ONE_MODE = {
    "kind": "transfer-function",
    "numerator": [0.0, 0.5, -0.3],
    "denominator": [1.0, -1.2, 0.72],
}
