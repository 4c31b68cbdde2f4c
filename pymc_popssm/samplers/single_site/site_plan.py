"""Work out, for each site of a circuit, what a move must recompute and how far it may go."""

import collections
import dataclasses
import heapq
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_popssm.errors import Refusal
from pymc_popssm.kernels import circuit as ops
from pymc_popssm.samplers.single_site.circuit import Scalar, as_code, interleaved
from pymc_popssm.samplers.single_site.factors import DensityCircuit
from pymc_popssm.samplers.single_site.splits import binomial_draw, multinomial_terms

_MAX_CODE = 40_000_000
_MAX_PARTNERS = 5


@dataclasses.dataclass(eq=False)
class _Tie:
    """Counts that must add up to a total. ``partners`` are those that take up a change."""

    cells: list[int]
    total: int
    partners: list[int]


class Planner:
    """``plan`` is for the kernels. ``terms`` are those that any move touches, and ``names`` are
    the sites'. ``values`` are the nodes' at some point, which only ranks the partners."""

    def __init__(
        self, factors: DensityCircuit, values: NDArray[np.float64], from_transition: bool
    ) -> None:
        self._factors, self._rows = factors, factors.circuit.rows
        self._live = set(factors.circuit.ancestors(factors.terms))
        self._users: dict[int, list[int]] = collections.defaultdict(list)
        for node in self._live:
            for argument in set(self._rows[node][1:]) - {0}:
                self._users[argument].append(node)
        self._tie_of: dict[int, _Tie] = {}
        self._ties_on: dict[int, list[_Tie]] = collections.defaultdict(list)
        self._find_ties(values)
        self._rank = self._ranks()
        self._split_of = {cell: split for split in factors.splits for cell in split.cells}

        self._code: list[NDArray[np.uint32]] = []
        self._n_code = 0
        self._terms: list[int] = []
        self._bounds: list[tuple[int, int, bool, float]] = []
        found = {site: self._moves(site, from_transition) for site in factors.sites}
        found = {site: own for site, own in found.items() if own}
        code = np.concatenate([as_code([]), *self._code])
        # Sites with like code follow each other, so that the interpreter's branches are predicted.
        order = sorted(
            found, key=lambda s: code[slice(*found[s][0][ops.CODE : ops.CODE + 2]), 0].tobytes()
        )
        self.names, sites = [factors.sites[site] for site in order], []
        moves: list[list[int]] = []
        for site in order:
            sites.append((len(moves), len(found[site]), site in factors.circuit.whole))
            moves += found[site]
        bounds = np.array(self._bounds, float).reshape(-1, 4)
        self.terms = sorted(set(self._terms))
        self.plan = ops.Plan(
            code.astype(np.uint16) if code.max(initial=0) < 2**16 else code,  # to fit in the cache
            np.array(sites, np.int64).reshape(-1, 3),
            np.array(moves, np.int64).reshape(-1, ops.N_COLUMNS),
            np.array(self._terms, np.uint32),
            np.array([factors.terms[node] for node in self._terms], float),
            bounds[:, :3].astype(np.uint32),
            bounds[:, 3].copy(),
        )

    def _summands(self, node: int) -> list[int]:
        found, pending = [], [node]
        while pending:
            node = pending.pop()
            op, a, b, _ = self._rows[node]
            if op == ops.ADD:
                pending += [b, a]
            else:
                found.append(node)
        return found

    def _find_ties(self, values: NDArray[np.float64]) -> None:
        """A tie is any requirement that a plain sum of sites equals something before them."""
        circuit, sites = self._factors.circuit, self._factors.sites
        for term in self._factors.terms:
            op, left, total, _ = self._rows[self._rows[term][1]]
            if self._rows[term][0] != ops.REQUIRE or op != ops.EQ:
                continue
            for summed, other in ((left, total), (total, left)):
                cells = self._summands(summed)
                free = all(
                    c in sites and c in circuit.whole and c not in self._tie_of for c in cells
                )
                if free and len({*cells}) == len(cells) and not self._leads_to(cells, other):
                    partners = sorted(cells, key=lambda cell: -values[cell])[:_MAX_PARTNERS]
                    tie = _Tie(cells, other, partners)
                    self._tie_of |= dict.fromkeys(cells, tie)
                    self._ties_on[other].append(tie)
                    break

    def _leads_to(self, cells: Sequence[int], node: int) -> bool:
        seen, pending = set(), [node]
        while pending:
            node = pending.pop()
            if node not in seen:
                seen.add(node)
                pending += self._sources(node)
        return not seen.isdisjoint(cells)

    def _sources(self, node: int) -> Sequence[int]:
        return [self._tie_of[node].total] if node in self._tie_of else self._rows[node][1:]

    def _ranks(self) -> dict[int, int]:
        """An order in which each node follows its arguments, and each tied count its total."""
        rank = {0: 0}
        for root in sorted(self._live):
            pending = [root]
            while pending:
                waiting = [n for n in self._sources(pending[-1]) if n not in rank]
                if waiting:
                    pending += waiting
                    continue
                node = pending.pop()
                rank.setdefault(node, len(rank))
                # A callback's results must be fetched before it is called again.
                if self._rows[node][0] == ops.CALL:
                    for user in self._users[node]:
                        rank.setdefault(user, len(rank))
        return rank

    def _moves(self, site: int, from_transition: bool) -> list[list[int]]:
        """One move for each choice of partners, so that no count of zero can block the chain."""
        moves, tie, choice, n_choices = [], self._tie_of.get(site), 0, 1
        if tie is not None and len(tie.cells) == 1:
            return []
        while choice < n_choices:
            code, slopes, partners = self._cone(site, choice)
            n_choices = max([n_choices, *(len(self._others(t, site)) for t in partners)])
            choice += 1
            move = [site, *self._keep(code), *self._note_terms(slopes)]
            partner = None if tie is None else partners.get(tie)
            proposal = self._proposal(site, partner) if from_transition else []
            moves.append(move + (proposal or [0] * 6))
        return moves

    @staticmethod
    def _others(tie: _Tie, site: int) -> list[int]:
        return [cell for cell in tie.partners if cell != site]

    def _cone(
        self, site: int, choice: int
    ) -> tuple[list[tuple[int, ...]], dict[int, float | None], dict[_Tie, int]]:
        """The code that a change of the site needs; each changed node's slope, if it is a constant;
        and the partner in each tie that is disturbed."""
        slopes: dict[int, float | None] = {}
        partners: dict[_Tie, int] = {}
        code: list[tuple[int, ...]] = []
        pending: list[tuple[int, int]] = []
        queued, exact = {site}, site in self._factors.circuit.whole

        def queue(node: int) -> None:
            if node not in queued:
                queued.add(node)
                heapq.heappush(pending, (self._rank[node], node))

        def disturb(tie: _Tie) -> None:
            others = self._others(tie, site)
            queue(partners.setdefault(tie, others[choice % len(others)]))

        def changed(node: int, slope: float | None) -> None:
            slopes[node] = slope
            for user in self._users.get(node, ()):
                queue(user)
            for tie in self._ties_on.get(node, ()):
                disturb(tie)

        changed(site, 1.0)
        if site in self._tie_of:
            disturb(self._tie_of[site])
        while pending:
            node = heapq.heappop(pending)[1]
            if node in self._tie_of:
                tie = self._tie_of[node]
                code.append((ops.COPY, node, tie.total, 0, 0))
                code += [(ops.SUB, node, node, cell, 0) for cell in tie.cells if cell != node]
                slope = -1.0 if site in tie.cells else slopes[tie.total]
            else:
                slope = self._slope(node, slopes)
                if slope == 0 and exact:
                    continue
                code.append((self._rows[node][0], node, *self._rows[node][1:]))
            changed(node, slope)
        return interleaved(code), slopes, partners

    def _slope(self, node: int, slopes: Mapping[int, float | None]) -> float | None:
        op, a, b, _ = self._rows[node]
        if op > ops.NEG:
            return None
        of_a = slopes.get(a, 0.0)
        of_b = slopes.get(b, 0.0)
        constants = self._factors.circuit.constants
        if of_a is None or of_b is None:
            return None
        if op in (ops.ADD, ops.SUB, ops.NEG):
            return {ops.ADD: of_a + of_b, ops.SUB: of_a - of_b, ops.NEG: -of_a}[op]
        if op == ops.MUL and (a in constants or b in constants):
            return of_a * constants[b] if b in constants else of_b * constants[a]
        return None

    def _keep(self, code: Sequence[tuple[int, ...]]) -> tuple[int, int]:
        self._code.append(as_code(code))
        self._n_code += len(code)
        if self._n_code > _MAX_CODE:
            raise Refusal(
                "The model is too large for updates of one site at a time: a sweep would take more "
                f"than {_MAX_CODE:,} operations."
            )
        return self._n_code - len(code), self._n_code

    def _note_terms(self, slopes: Mapping[int, float | None]) -> tuple[int, int, int, int]:
        n_terms, n_bounds = len(self._terms), len(self._bounds)
        self._terms += [node for node in slopes if node in self._factors.terms]
        for term in self._terms[n_terms:]:
            op, a, b, _ = self._rows[self._rows[term][1]]
            of_a, of_b = slopes.get(a, 0.0), slopes.get(b, 0.0)
            is_bound = self._rows[term][0] == ops.REQUIRE and op in (ops.LT, ops.LE)
            if is_bound and of_a is not None and of_b is not None and of_a != of_b:
                self._bounds.append((a, b, op == ops.LT, of_b - of_a))
        return n_terms, len(self._terms), n_bounds, len(self._bounds)

    def _proposal(self, site: int, partner: int | None) -> list[int]:
        """The node and the code of a draw from the site's own distribution, and of its density."""
        factors, circuit = self._factors, self._factors.circuit
        split = self._split_of.get(site)
        if split is None:
            nodes = factors.own[site]
        else:
            chance_of = dict(zip(split.cells, split.chances, strict=True))
            x, p = Scalar(circuit, site), Scalar(circuit, chance_of[site])
            n = Scalar(circuit, split.total)
            if partner is not None:  # the pair shares its animals anew
                n = x + Scalar(circuit, partner)
                p = p / (p + Scalar(circuit, chance_of[partner]) + 1e-300)
            fresh = binomial_draw(Scalar(circuit, factors.normals[0]), n, p)
            terms = multinomial_terms(n, [(x, p), (n - x, 1 - p)])
            nodes = fresh.node, circuit.total([term.node for term in terms])
        return [
            entry
            for node in nodes
            for entry in (node, *self._keep(circuit.code(circuit.ancestors([node], self._live))))
        ]
