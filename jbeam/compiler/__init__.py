"""How programs are compiled: precision, XLA's options, whole-loop kernels and the cache.

The rest of jbeam uses `xla.jit` and `precision.float64`, and the command also sets up `cache`.
Start reading at `xla.py`, which chooses how each call is compiled. It has three kinds of help:

- `kernels` rewrites a program so that each loop is one CPU kernel. `operations` lists what such a
  kernel may hold.
- `support` knows whether that works on this JAX. For a JAX that jbeam was not tested on, it starts
  `trial` in a child process, which runs the `examples`.
- `programs` keeps compiled programs between commands. `executables` turns one into bytes, `keys`
  names it with the help of `installation`, and `cache` holds the files.
"""
