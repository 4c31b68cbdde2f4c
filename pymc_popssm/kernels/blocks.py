"""How kernels call a generated program that works on a block of particles.

A *block program* is the tuple (address, memory, first input, first output). Its inputs are rows of
`LANES` numbers, one number for each particle, followed by the year's covariates and data. Its
outputs are such rows too.
"""

from typing import Any

from pymc_popssm.kernels.jit import helper, run_program, view_helper

LANES = 64


@view_helper
def input_row(program: Any, row: int) -> Any:
    start = program[2] + row * LANES
    return program[1][start : start + LANES]


@view_helper
def output_row(program: Any, row: int) -> Any:
    start = program[3] + row * LANES
    return program[1][start : start + LANES]


@helper
def set_year(program: Any, n_rows: int, year: Any) -> None:
    """Load a year's covariates and data, after the program's ``n_rows`` rows of particles."""
    start = program[2] + n_rows * LANES
    for i in range(len(year)):
        program[1][start + i] = year[i]


@helper
def run(program: Any) -> None:
    run_program(program[0], program[1])
