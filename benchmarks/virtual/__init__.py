"""Benchmarks in virtual time. All but those of CPU time give the same figures on any machine."""
