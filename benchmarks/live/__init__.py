"""Benchmarks on real sockets and processes. They need an idle machine."""
