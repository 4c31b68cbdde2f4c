"""Time the package on the models in ``cases/``, beside JAGS, Stan and NIMBLE.

`runner` starts a process for each run, which is `fit` for ours and `peers` for a peer, and appends
its row to the results file. `tables` makes the docs' tables from that file. docs/benchmarks.md says
how to run it, what is measured, and how to add a case.
"""
