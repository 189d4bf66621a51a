"""Simulated trials, Monte Carlo power and sweeps.

A `Simulation` fixes the replicates. A *call* of a kernel draws and fits a few hundred or thousand of them. A `Span`
is a range of one simulation's replicates, and a *batch* is about a second's worth of spans: one task for a thread
or a Dask worker, and one file of a checkpoint. No result depends on how the replicates were cut up.
"""
