"""The exact solver. It knows arrays, and nothing of labels, files or printing.

program     the dual problem, as a linear map from prices to utilities
kernels     the JAX passes over a chunk of individuals
pricing     the exact pass over everyone, and the undecided individuals it finds (a `pool`)
smoothed    smoothed demand and its derivative, over a pool or over `shortlists` on the device
newton      descent on either; `smoothing` lowers the temperature, with pools from `stages`
sampling    how many individuals a stage looks at; `stragglers` are the prices it leaves behind
master      the restricted LP, on HiGHS
columns     column generation; `certificate` checks its answer from scratch
curvature   smoothed demand for standard errors

`method="auto"` goes:

1. Smooth. Take Newton steps with max replaced by τ·logsumexp(·/τ), then divide τ by 3 and enlarge
   the sample. While many individuals are undecided, the sums run on the device, in float32, over
   each one's best four options.
2. Screen. Keep each individual's options within a band of their best. Those left with one become
   constants, and the rest cross to the host as a sparse pool, where the same Newton method
   finishes. Beside an accelerator the pool must be smaller first, since passes there should cost
   little. On a single CPU device the host reads their shocks in place, on several threads; if most
   are undecided, it screens everyone itself.
3. Master. Solve the LP over the pool, with penalised slacks that hold prices in a box.
4. Price. Add whoever prefers another option, and widen the box while a slack is in use.
5. Certify. Recompute demand and value from the final choices.

Cells with few individuals need care, since their prices follow those individuals' own shocks:

- A sample with under two individuals to a cell is kept small. Before it grows, its transfers are
  drawn towards a_x + b_y, if individuals outside it confirm that this lowers the dual.
- A few prices may have far to go, however low τ is. On a pool, Newton stops them at the band's edge
  and finishes the rest. A thin cell may finish at the next τ. A thick one holds its neighbours
  back, so its stage is repeated. Under ties no price is stopped.

A small market skips the device, since a step on the host compiles nothing. With few types and a
surplus no larger than the shocks it smooths over its whole table, and otherwise over pools. Heavy
ties always use pools, as they need more digits than float32 has. Smoothing only picks the start,
so none of this changes the answer.
"""
