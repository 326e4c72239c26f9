"""Translate a JAX function of one small problem into kernels for a batch.

XLA launches each small operation by itself, and each trip of a loop waits for the slowest problem.
Here the operations of one problem become one stretch of C++, with its arrays in fast memory.
This layer knows nothing of games.

| step | where |
| --- | --- |
| The jaxpr becomes a graph, without calls, repeated work or dead code. | `graph/` |
| The graph is cut into kernels that compile in seconds. | `splitting.py` |
| Inputs and outputs get their loads and stores. | `transfers.py` |
| Cheap operations are fused into their readers. | `fusion.py` |
| A rule writes the statements for each primitive. | `rules/` |
| The arrays get their places, and the threads their barriers. | `code/` |
| The statements are wrapped, compiled and launched for a GPU or a CPU. | `targets/` |
| XLA runs the launches, and the loops between them. | `programs.py` |
"""
