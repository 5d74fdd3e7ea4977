"""Every decision of a node and of the aggregator, with no I/O, clock or randomness.

Events and the time go in; messages, setpoints and the next deadline come out. Positive power is
generation. The paper's Algorithm 1 is in `uniform/ratio.py`.
"""
