"""The versions that every stored result records."""

VERSION = "0.3.0"
FORMAT_VERSION = 1  # of scenario files and stored results
