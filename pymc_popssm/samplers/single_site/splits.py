"""Binomial and multinomial draws in a circuit, with some of their counts integrated out.

A count that is only ever split again can be left out: its cohort is then one multinomial over the
counts that are kept, with a last cell for all other fates.
"""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Sequence

from pymc_popssm.kernels import circuit as ops
from pymc_popssm.kernels.quantiles import BINOMIAL
from pymc_popssm.samplers.single_site.circuit import Circuit, Scalar


@dataclasses.dataclass(eq=False)
class Split:
    """``total`` animals fall into ``cells``. A binomial's failures have no cell."""

    total: int
    cells: list[int]
    chances: list[int]
    valid: int
    is_binomial: bool


def binomial_draw(normal: Scalar, n: Scalar, p: Scalar) -> Scalar:
    return normal.apply(ops.QUANTILE + int(BINOMIAL), n, p)


def multinomial_terms(total: Scalar, cells: Sequence[tuple[Scalar, Scalar]]) -> list[Scalar]:
    """The log-density of (count, chance) pairs, for counts that are known to be possible."""
    terms = [(total + 1).apply(ops.GAMMALN)]
    for count, chance in cells:
        terms.append(count.apply(ops.TIMES, chance.apply(ops.LOG)) - (count + 1).apply(ops.GAMMALN))
    return terms


def hideable(circuit: Circuit, splits: Sequence[Split], others: Iterable[int]) -> set[int]:
    """The cells that nothing uses, except perhaps one split as its total."""
    cells = {cell for split in splits for cell in split.cells}
    totals = collections.Counter(split.total for split in splits)
    roots = [*others, *(p for split in splits for p in split.chances), *(totals.keys() - cells)]
    return {cell for cell in cells - set(circuit.ancestors(roots)) if totals[cell] <= 1}


class Cohorts:
    """``terms`` is the log-density of all splits, and ``drawn`` a draw of each hidden cell."""

    def __init__(
        self, circuit: Circuit, splits: Sequence[Split], hidden: set[int], normal: Callable[[], int]
    ) -> None:
        self._circuit, self._hidden, self._normal = circuit, hidden, normal
        self._next = {split.total: split for split in splits if split.total in hidden}
        self.terms: list[int] = []
        self.drawn: dict[int, int] = {}
        for split in splits:
            if split.total not in hidden:
                self._add_cohort(split)

    def _scalar(self, node: int) -> Scalar:
        return Scalar(self._circuit, node)

    def _fates(self, split: Split) -> list[tuple[int | None, Scalar]]:
        fates: list[tuple[int | None, Scalar]]
        fates = list(zip(split.cells, map(self._scalar, split.chances), strict=True))
        return [*fates, (None, 1 - fates[0][1])] if split.is_binomial else fates

    def _kept(self, split: Split) -> list[tuple[Scalar, Scalar]]:
        """The counts that are kept in or after a split, and the chance of each."""
        kept = []
        for cell, chance in self._fates(split):
            if cell in self._next:
                kept += [(count, chance * p) for count, p in self._kept(self._next[cell])]
            elif cell is not None and cell not in self._hidden:
                kept.append((self._scalar(cell), chance))
        return kept

    def _unseen(self, split: Split) -> list[tuple[int | None, Scalar]]:
        """For each fate, the chance of meeting it and then none of the counts that are kept."""
        return [
            (cell, chance * sum(p for _, p in self._unseen(self._next[cell])))
            if cell in self._next
            else (cell, chance)
            for cell, chance in self._fates(split)
            if cell is None or cell in self._hidden
        ]

    def _add_cohort(self, split: Split) -> None:
        circuit, total, cells = self._circuit, self._scalar(split.total), self._kept(split)
        zero = self._scalar(circuit.zero)
        counted = sum((count for count, _ in cells), zero)
        chance = sum((p for _, p in self._unseen(split)), zero)
        checks = [self._scalar(split.valid)]
        if chance == zero:
            checks.append(counted.apply(ops.EQ, total))
        else:
            cells.append((total - counted, chance))
        checks += [zero.apply(ops.LE, count) for count, _ in cells]
        self.terms += [term.node for term in multinomial_terms(total, cells)]
        self.terms += [node for check in checks for node in circuit.requirements(check.node)]
        self._draw_back(split, total - counted)

    def _draw_back(self, split: Split, left: Scalar) -> None:
        """Share out the animals that are in no kept count, by successive binomials."""
        circuit, fates = self._circuit, self._unseen(split)
        for i, (cell, chance) in enumerate(fates):
            if cell is None:
                break
            count = left
            if i + 1 < len(fates):
                share = chance / (sum(p for _, p in fates[i:]) + 1e-300)
                count = binomial_draw(self._scalar(self._normal()), left, share.apply(ops.MIN, 1.0))
                left -= count
            if cell in self._next:
                later = self._next[cell]
                [valid] = circuit.substitute([later.valid], {cell: circuit.one})
                self.terms += circuit.requirements(valid)
                self._draw_back(later, count)
                count += sum(x for x, _ in self._kept(later))
            self.drawn[cell] = count.node
