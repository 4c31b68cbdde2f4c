"""How kernels call a generated program that works on a block of particles.

A *block program* is the tuple (address, memory, first input, first output). Its inputs are rows of
`LANES` numbers, one number for each particle, followed by the year's covariates and data. Its
outputs are such rows too.
"""

from typing import Any

import numpy as np

from pymc_popssm.kernels.jit import helper, kernel, run_program, view_helper

LANES = 64
#: The width of the programs of a Gaussian approximation, which needs few points at a time.
FEW_LANES = 16


@view_helper
def input_row(program: Any, row: int) -> Any:
    start = program[2] + row * LANES
    return program[1][start : start + LANES]


@view_helper
def output_row(program: Any, row: int) -> Any:
    start = program[3] + row * LANES
    return program[1][start : start + LANES]


@helper
def set_year(program: Any, skipped: int, year: Any) -> None:
    """Load a year's covariates and data, after the program's first ``skipped`` inputs."""
    start = program[2] + skipped
    for i in range(len(year)):
        program[1][start + i] = year[i]


@helper
def run(program: Any) -> None:
    run_program(program[0], program[1])


@kernel
def run_rows(program: Any, rows: Any, out: Any) -> None:
    """Run any program once for each row of its first inputs, and keep its first outputs."""
    memory, inputs, outputs = program[1], program[2], program[3]
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            memory[inputs + j] = rows[i, j]
        run(program)
        for j in range(out.shape[1]):
            out[i, j] = memory[outputs + j]


@kernel
def run_blocks(program: Any, skipped: int, given: Any, results: Any) -> None:
    """Run a program whose inputs, after some, and whose outputs are matrices of `LANES` rows, for
    every row of the matrices given."""
    memory, n = program[1], len(given[0])
    for start in range(0, n, LANES):
        at = program[2] + skipped
        for matrix in given:
            for i in range(LANES):  # spare lanes repeat the last row
                row = matrix[min(start + i, n - 1)]
                for j in range(len(row)):
                    memory[np.uint64(at + j)] = row[j]
                at += len(row)
        run(program)
        at = program[3]
        for matrix in results:
            for i in range(min(LANES, n - start)):
                row = matrix[start + i]
                for j in range(len(row)):
                    row[j] = memory[np.uint64(at + i * len(row) + j)]
            at += LANES * matrix.shape[1]
