"""Fused CUDA kernels. Each ``.cu`` file has a module of its name, which launches and checks it.

None has run on a GPU. These modules take CuPy from the backend, so any process can import them.
"""
