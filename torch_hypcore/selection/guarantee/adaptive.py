"""The adaptive method: drop each row that the near rule or the witness rule proves redundant.

docs/proofs.md has the rules and their proofs. Work goes in rounds. A round looks for witnesses
for a block of the rows farthest from the kept set, offers what it found to all other rows, and
keeps some of the rows that found none. Once no more rows may be kept, it raises ε instead.
"""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from ... import ops
from ..._util.devices import chunks
from ..._util.progress import reach
from ...geometry.points import Points
from ...ops.copies import is_repeat
from ...ops.witnesses import LARGEST_GROUP
from ...rows.point_set import PointSet
from .regions import shared_rows, shortcut
from .rules import Kept, count_near, reach_of

# A round adds at most this share to the kept set, since rows of one round cannot vouch for each
# other. It bounds the loss against keeping one row at a time.
_GROWTH = 1 / 8
# The share once the kept set has doubled with no witness found, though any g could be tried.
_BARREN_GROWTH = 1 / 2
_OFFERS = 4  # witness sets offered to all rows in one round, at most
_WORTHWHILE = 1 / 32  # an offer that settles a smaller share of the rows is the round's last
_PROBE_ROWS = 32  # the sample that shows whether a search of many rows is worth its cost
_SAMPLE_ROWS = 512  # the same for an offer
_FEW_PAIRS = 2**13  # of an open and a kept row; searching them all costs less than being choosy
_EPS_TOLERANCE = 1 / 512  # relative, when ε is raised
_BLOCK_WHEN_RAISING = 128
_FEW_STUCK, _RETRIES = 8, 12


def settle(
    rows: PointSet, kept: Kept, eps: float, capacity: float, already: Tensor
) -> tuple[Tensor, float]:
    """Adds at most `capacity` of `rows` to `kept`, so that the bound holds for all of `rows`.

    Returns their indices, and the ε proved. That is `eps` unless capacity ran out. If `kept` has
    L = 0, only copies are dropped, and ε is 0 or else inf. The rows at `already` are in `kept`.
    """
    settlement = _Settlement(rows, kept, eps, capacity)
    settlement.run(already)
    return torch.cat(settlement.added), settlement.eps


class _Settlement:
    def __init__(self, rows: PointSet, kept: Kept, eps: float, capacity: float) -> None:
        self.rows, self.kept, self.eps, self.capacity = rows, kept, eps, capacity
        self.backend = rows.backend
        # The rows that are neither kept nor dropped.
        self.index = torch.arange(len(rows), device=rows.depth.device)
        self.open = rows.points
        self.added = [self.index[:0]]
        self.kept_at_last_success = len(kept)
        self.failure_rate = 0.5  # the share of the last block that found no witnesses
        largest_w = max(float(rows.w.max()), float(kept.points.w.max()))
        self.noise_floor = 2 * kept.rounding.slack * largest_w  # above any s that is only rounding
        if kept.lower_bound > 0 and len(kept) == kept.needed(1) and len(rows) > 4 * _SAMPLE_ROWS:
            self._offer_anchors()
        self.min_dist = self._min_dist_to(kept.points)  # upper bounds on s to the kept set
        # With outliers: how many kept rows are near each. Once no more may be kept, the
        # min-distance is that to the (z + 1)-th nearest instead.
        self.near_counts: Tensor | None = None

    def run(self, already: Tensor) -> None:
        if self.kept.z:  # otherwise a kept row is near itself, and goes by that rule
            self._close(torch.isin(self.index, already))
        if self.noise_floor >= self.kept.near_s(self.eps):
            self._drop_copies()
        if self.kept.lower_bound == 0:
            self._keep_without_proof()
            return
        if self.kept.z:
            self.near_counts = torch.zeros_like(self.index)
            self._count_near(self.kept.points, self.min_dist)
        self._close(self._is_near())
        review_at = shared_rows(self.kept)
        while len(self.index) and self.capacity > 0:
            if len(self.kept) >= review_at and self.capacity >= len(self.index):
                review_at = 2 * len(self.kept)
                if (
                    rest := shortcut(self.open, self.min_dist, self.kept, self.eps, self.backend)
                ) is not None:
                    self._keep(self.index[rest])
                    return
            self._keeping_round()
            reach(1 - len(self.index) / len(self.rows))
        if self.kept.z:
            kept, self.near_counts = self.kept, None
            self.min_dist = reach_of(self.open, kept.points, kept.z + 1, kept.rounding.slack)
        while len(self.index):
            self._raising_round()
            reach(1 - len(self.index) / len(self.rows))

    def _offer_anchors(self) -> None:
        """The first k + z + 1 rows may settle most others before any min-distance is computed."""
        offer = self.kept.witnesses(self.eps)
        if self._pays(offer, 1, self.open):
            self.index = (~ops.verify_witnesses(self.open, offer, 1, self.backend)).nonzero()[:, 0]
            self.open = self.open.take(self.index)

    def _keeping_round(self) -> None:
        quota, size = self._plan_round()
        block, radii, _ = ops.farthest_first(
            self.open, self.min_dist, self.min_dist, size, self.backend
        )
        groups, members = self._search_hopeful(self.open.take(block), self.failure_rate < 1)

        # A row near an earlier one of the block waits, as keeping that one may settle it.
        near = self.kept.near_s(self.eps)
        found, is_far = torch.stack([groups, radii > near]).tolist()
        waiting_helps = self.noise_floor < near and not self.kept.z
        stuck = (
            i for i, g in enumerate(found) if not g and (is_far[i] or not (i and waiting_helps))
        )
        keep = list(itertools.islice(stuck, quota))
        self.failure_rate = found.count(0) / size
        if self.failure_rate < 1:
            self.kept_at_last_success = len(self.kept)

        settled = self._share_witnesses(block, groups, found, members, self.failure_rate < 0.25)
        if keep:
            places = block[keep]
            settled[places] = True
            fresh = self._keep(self.index[places])
            if len(keep) < found.count(0) or size < len(self.index):  # else no row is left
                to_fresh = self._min_dist_to(fresh)
                self.min_dist = torch.minimum(self.min_dist, to_fresh)
                self._count_near(fresh, to_fresh)
                settled |= self._is_near()
        self._close(settled)

    def _plan_round(self) -> tuple[int, int]:
        """How many rows to keep at most, and how many to search so that about as many fail."""
        kept, left = len(self.kept), len(self.index)
        barren = kept >= 2 * max(self.kept_at_last_success, self.kept.needed(LARGEST_GROUP))
        quota = int(min(self.capacity, max(1, (_BARREN_GROWTH if barren else _GROWTH) * kept)))
        if self.failure_rate == 1:
            return quota, min(left, quota)
        if left * kept <= _FEW_PAIRS:
            return quota, left
        return quota, min(left, int(quota / max(self.failure_rate, 1 / 32)) + 16)

    def _raising_round(self) -> None:
        size = min(len(self.index), _BLOCK_WHEN_RAISING)
        block = ops.farthest_first(
            self.open, self.min_dist, self.min_dist, size, self.backend
        ).indices
        if len(self.index) > 4 * size:  # the rows that need the largest ε may not be far ones
            spaced = torch.arange(size // 2, device=block.device) * (len(self.index) // (size // 2))
            block = torch.cat([block[: size // 2], spaced]).unique()
        before = self.eps
        groups, members = self._search_hard(self.open.take(block), self.eps)
        if not groups.all():
            self._raise_eps(block[groups == 0])
            groups, members = self._search_hard(self.open.take(block), self.eps)
        settled = self._share_witnesses(block, groups, groups.tolist(), members, self.eps == before)
        settled[block] = True
        self._close(settled | self._is_near())

    def _raise_eps(self, stuck: Tensor) -> None:
        """Bisects for an ε that settles `stuck`. A proof for a smaller ε holds for it too."""
        rounding, lower_bound = self.kept.rounding, self.kept.lower_bound
        points, min_dist = self.open.take(stuck), self.min_dist[stuck]
        enough = rounding.eps_for_near(float(min_dist.max()), lower_bound)
        low, high = self.eps, max(self.eps, enough)
        while high > low * (1 + _EPS_TOLERANCE) and high > 1e-6:
            trial = math.sqrt(low * high) if low > 0 else high / 4
            failed = (self._search_hard(points, trial)[0] == 0) & (
                min_dist > self.kept.near_s(trial)
            )
            left = failed.nonzero()[:, 0]
            if 0 < len(left) <= _FEW_STUCK:
                left = left[~self._retry(points.take(left), trial)]
            if len(left):
                low, points, min_dist = trial, points.take(left), min_dist[left]
            else:
                high = trial
        self.eps = high

    def _search_hard(self, points: Points, eps: float) -> tuple[Tensor, Tensor]:
        """Among ever more of the kept rows. That is quicker, and gives the search more tries."""
        kept = self.kept
        groups = torch.zeros_like(points.w, dtype=torch.int64)
        members = groups.new_full((len(groups), min(len(kept), kept.needed(LARGEST_GROUP))), -1)
        left, size = torch.arange(len(groups), device=groups.device), kept.needed(1)
        while len(left):
            size = max(2 * size, len(kept) // 8)
            found, own = self._search(points.take(left), eps, among=size)
            groups[left], members[left, : own.shape[1]] = found, own
            left = left[found == 0] if size < len(kept) else left[:0]
        return groups, members

    def _retry(self, points: Points, eps: float) -> Tensor:
        """Marks rows with witnesses among random parts of the kept rows.

        The search is greedy, and one poor choice can strike all the good ones.
        """
        kept, pool = self.kept, self.kept.witnesses(eps)
        found = torch.zeros_like(points.w, dtype=torch.bool)
        generator = torch.Generator().manual_seed(0)
        for attempt in range(_RETRIES):
            order = torch.randperm(len(kept), generator=generator, device="cpu").to(found.device)
            part = pool.take(order[: -(-(2 + attempt % 3) * len(kept) // 5)])
            groups, _ = ops.find_witnesses(points, part, kept.k, 2, self.backend, extra=kept.z + 1)
            if (found := found | (groups > 0)).all():
                break
        return found

    def _search_hopeful(self, points: Points, hopeful: bool) -> tuple[Tensor, Tensor]:
        """Searches many rows only up to the g that served a sample of them.

        If none did, they are searched with g = 1 if `hopeful`, and not at all otherwise.
        """
        if len(points) <= 2 * _PROBE_ROWS or len(points) * len(self.kept) <= _FEW_PAIRS:
            return self._search(points, self.eps)
        groups, members = self._probe(points)
        largest = max(int(groups.max()), hopeful)
        if largest == 0:
            return groups.new_zeros(len(points)), members
        return self._search(points, self.eps, largest)

    def _probe(self, points: Points) -> tuple[Tensor, Tensor]:
        return self._search(points.spaced(_PROBE_ROWS), self.eps)

    def _pays(self, offer: ops.Witnesses, g: int, points: Points) -> bool:
        """Whether a sample says that `offer` would settle enough of `points`."""
        if len(points) <= 4 * _SAMPLE_ROWS:
            return True
        vouched = ops.verify_witnesses(points.spaced(_SAMPLE_ROWS), offer, g, self.backend)
        return int(vouched.count_nonzero()) >= _WORTHWHILE * len(vouched)

    def _search(
        self,
        points: Points,
        eps: float,
        largest_group: int = LARGEST_GROUP,
        among: int | None = None,
    ) -> tuple[Tensor, Tensor]:
        kept, pool = self.kept, self.kept.witnesses(eps)
        pool = pool._replace(points=pool.points.cut(0, among or len(kept)))
        return ops.find_witnesses(
            points, pool, kept.k, largest_group, self.backend, extra=kept.z + 1
        )

    def _share_witnesses(
        self, block: Tensor, groups: Tensor, found: list[int], members: Tensor, stalled: bool
    ) -> Tensor:
        """Marks the rows of the block that found witnesses, and other rows that have some too.

        If most of the block succeeded (`stalled`) and yet its witnesses serve few other rows,
        every row gets a search of its own.
        """
        settled = torch.zeros_like(self.min_dist, dtype=torch.bool)
        settled[block] = groups > 0
        if not any(found) or len(block) == len(self.index):
            return settled
        successes = [place for place, g in enumerate(found) if g]
        pool = self.kept.witnesses(self.eps)
        left, points = torch.arange(len(settled), device=block.device), self.open
        for place in successes[:: -(-len(successes) // _OFFERS)]:
            g = found[place]
            offer = pool.take(members[place, : self.kept.needed(g)])
            if not self._pays(offer, g, points):
                break
            vouched = ops.verify_witnesses(points, offer, g, self.backend)
            settled[left] |= vouched
            still = (~vouched).nonzero()[:, 0]
            if len(still) == 0 or len(still) > len(left) * (1 - _WORTHWHILE):
                break
            left, points = left[still], points.take(still)
        if stalled and 2 * len(left) > len(settled):
            settled[left] |= self._search_each(points)
        return settled

    def _search_each(self, points: Points) -> Tensor:
        """Marks rows that have witnesses among as few of the first kept rows as serve a sample."""
        kept, found = self.kept, torch.zeros_like(points.w, dtype=torch.bool)
        size = shared_rows(kept)
        while True:
            sample, _ = self._search(points.spaced(_PROBE_ROWS), self.eps, among=size)
            is_last = size >= len(kept)
            if int(sample.count_nonzero()) >= (0.75 if is_last else 0.4) * len(sample):
                break
            if is_last:
                return found
            size *= 2
        largest = int(sample.max())
        for part in chunks(len(points), kept.needed(largest) - 1, found.device):
            own, _ = self._search(points.cut(part.start, part.stop), self.eps, largest, size)
            found[part] = own > 0
        return found

    def _keep(self, index: Tensor) -> Points:
        fresh = self.rows.take(index)
        self.kept.add(fresh)
        self.added.append(index)
        self.capacity -= len(index)
        return fresh.points

    def _keep_without_proof(self) -> None:
        """With L = 0 nothing can be proved, and only copies have been dropped."""
        size = int(min(self.capacity, len(self.index)))
        self.eps = 0.0 if size == len(self.index) else math.inf
        if size:
            block = ops.farthest_first(
                self.open, self.min_dist, self.min_dist, size, self.backend
            ).indices
            self._keep(self.index[block])

    def _drop_copies(self) -> None:
        """For copies that the near rule cannot tell from distinct rows."""
        # Copies of each other matter only if they may be kept.
        suspects = (
            self.min_dist <= (math.inf if self.capacity > 0 else self.noise_floor)
        ).nonzero()[:, 0]
        given = torch.cat([self.kept.given, self.rows.given[self.index[suspects]]])
        repeat = is_repeat(given, copies=self.kept.z + 1)
        settled = torch.zeros_like(self.min_dist, dtype=torch.bool)
        settled[suspects] = repeat[len(self.kept) :]
        self._close(settled)

    def _min_dist_to(self, anchors: Points) -> Tensor:
        return ops.nearest(self.open, anchors, self.kept.rounding.slack, self.backend)[0]

    def _count_near(self, anchors: Points, min_dist: Tensor) -> None:
        if self.near_counts is not None:
            near, slack = self.kept.near_s(self.eps), self.kept.rounding.slack
            some = (min_dist <= near).nonzero()[:, 0]
            self.near_counts[some] += count_near(self.open.take(some), anchors, near, slack)

    def _is_near(self) -> Tensor:
        if self.near_counts is not None:
            return self.near_counts > self.kept.z
        return self.min_dist <= self.kept.near_s(self.eps)

    def _close(self, settled: Tensor) -> None:
        left = (~settled).nonzero()[:, 0]
        if len(left) < len(self.index):
            self.near_counts = None if self.near_counts is None else self.near_counts[left]
            self.index, self.open, self.min_dist = (
                self.index[left],
                self.open.take(left),
                self.min_dist[left],
            )
