"""Reads the arrays that a table writes out or names, and makes its block of them.

A table imports these modules only when it builds, because most of them need JAX. They cannot import
the table in return, so each states the keys that it reads as a protocol.
"""
